import importlib.util
import sys
from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from adaptor.errors import AdaptorError, InputError
from crowdnav.compiler import compiled
from crowdnav.network import read_network
from crowdnav.paths import PathFinder
from crowdnav.router import Router
from crowdnav.settings import RouterParameters, router_parameters
from crowdnav.trip import complains, overhead_of


def router(*free_flow):
    return Router(np.array(free_flow, dtype=float), np.random.default_rng(0))


def test_a_cost_moves_from_the_observed_to_the_static_time_as_its_report_ages():
    streets = router(10, 0.5)
    streets.report(0, duration=30, tick=1000)
    parameters = RouterParameters(
        average_edge_duration_factor=2, max_speed_and_length_factor=1.5, freshness_cut_off_value=100
    )
    assert streets.costs(parameters, 1000) == pytest.approx([40, 1.5])
    assert streets.costs(parameters, 1025) == pytest.approx([0.75 * 40 + 0.25 * 15, 1.5])
    assert streets.costs(parameters, 5000) == pytest.approx([15, 1.5])


def test_a_report_counts_little_after_a_recent_one():
    streets = router(10)
    streets.report(0, duration=30, tick=1000)
    streets.report(0, duration=121, tick=1040)
    assert streets.costs(RouterParameters(), 1040) == pytest.approx([(100 * 20 + 121) / 101])


def test_a_routing_explores_by_chance_and_then_prefers_stale_streets():
    streets = router(10, 10)
    streets.report(0, duration=10, tick=1000)
    parameters = RouterParameters(exploration_percentage=0.25, freshness_update_factor=16)
    costs = [tuple(streets.costs(parameters, 1000)) for _ in range(2000)]
    assert set(costs) == {(10, 10), (10, -6)}
    assert costs.count((10, -6)) == pytest.approx(500, abs=60)


def test_each_street_has_its_own_noise():
    costs = router(*[10] * 5000).costs(RouterParameters(route_random_sigma=0.2), 1000)
    assert (costs.mean(), costs.std()) == pytest.approx((10, 2), abs=0.1)


def test_paths_are_as_cheap_as_those_of_scipy(town):
    random = np.random.default_rng(0)
    for _ in range(100):
        costs = town.free_flow * random.uniform(0.7, 3, len(town.names))
        origin, destination = random.choice(town.junctions, 2, replace=False)
        graph = csr_array((costs, (town.starts.astype(np.int32), town.ends.astype(np.int32))))
        path = PathFinder(town).from_junction(origin, destination, costs)
        assert costs[path].sum() == pytest.approx(dijkstra(graph, indices=origin)[destination])


def test_negative_costs_give_drivable_detours_that_pass_no_junction_twice(town):
    random = np.random.default_rng(0)
    detours = []
    for _ in range(100):
        origin, destination = random.choice(town.junctions, 2, replace=False)
        path = PathFinder(town).from_junction(origin, destination, town.free_flow - 16)
        assert (town.starts[path[0]], town.ends[path[-1]]) == (origin, destination)
        assert all(following in town.turns[street] for street, following in pairwise(path))
        assert len({origin, *town.ends[path]}) == len(path) + 1
        detours.append(town.free_flow[path].sum() / town.free_flow_to(destination)[origin])
    assert np.mean(detours) > 2


def test_a_car_that_may_not_turn_round_drives_round_the_block(build_map):
    junctions = {"a": (0, 0), "b": (200, 0), "c": (400, 100), "d": (400, -100)}
    streets = ["ab", "ba", "bc", "cd", "db"]
    network = read_network(build_map(junctions, streets, "--no-turnarounds.except-deadend"))
    street = network.numbers["ab"]
    path = PathFinder(network).from_street(street, network.starts[street], network.free_flow)
    assert [network.names[street] for street in path] == ["ab", "bc", "cd", "db", "ba"]


@pytest.mark.parametrize("cost", [np.inf, np.nan])
def test_costs_that_have_overflowed_are_explained(town, cost):
    with pytest.raises(AdaptorError, match="too large"):
        PathFinder(town).from_junction(0, 100, np.full(len(town.names), cost))


def test_a_damaged_cache_of_compiled_code_is_passed_over(tmp_path, monkeypatch):
    file = tmp_path / "halves.py"
    file.write_text("def half(number: 'float'):\n    return number / 2\n")
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def load():
        spec = importlib.util.spec_from_file_location("halves", file)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "halves", module)
        spec.loader.exec_module(module)
        return compiled(module.half)

    assert load()(3) == 1.5
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(b"")
    assert load()(3) == 1.5


def test_a_junction_with_no_way_back_is_left_out(village):
    network = read_network(village)
    assert (network.junctions, len(network.names)) == (4, 10)
    assert "bx" not in network.names


@pytest.mark.parametrize(("ticks", "free_flow", "overhead"), [(220, 100, 2), (9, 1, 1), (10_000, 10, 30)])
def test_overhead(ticks, free_flow, overhead):
    assert overhead_of(ticks, free_flow) == pytest.approx(overhead)


def test_half_of_the_drivers_with_a_high_overhead_complain():
    assert [complains(2.6, 0.49), complains(2.6, 0.5), complains(2.5, 0.0)] == [True, False, False]


def test_parameters_that_are_left_out_take_the_original_defaults():
    parameters = router_parameters({"route_random_sigma": 0.1})
    assert list(parameters.model_dump().values()) == [0.1, 0, 1, 1, 10, 90, 60]


@pytest.mark.parametrize(
    ("configuration", "message"),
    [
        ({"reroute_every_ticks": 10}, "Did you mean 're_route_every_ticks'"),
        ({"freshness_cut_off_value": 0}, "freshness_cut_off_value = 0: it should be greater than 0"),
        ({"exploration_percentage": 25}, "exploration_percentage = 25: it should be less than or equal to 1"),
        ({"route_random_sigma": "high"}, "route_random_sigma = 'high': it should be a valid number"),
        ({"route_random_sigma": [0.1]}, "it should be a valid number"),
        ({"route_random_sigma": float("nan")}, "finite"),
    ],
)
def test_a_wrong_configuration_is_explained(configuration, message):
    with pytest.raises(InputError, match=message):
        router_parameters(configuration)
