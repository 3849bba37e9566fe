import gzip
import sys
from collections import defaultdict
from statistics import fmean

import pytest

from adaptor.core.directive import Arm
from adaptor.errors import AdaptorError, InputError, MissingExtraError
from crowdnav.installation import require
from crowdnav.settings import RouterParameters, SimulationSettings
from crowdnav.simulation import WARM_UP_TICKS, Simulation

DEFAULTS = Arm({}, "defaults")
GOOD = Arm(dict(zip(RouterParameters.model_fields, (0, 0, 1.22, 1, 5, 700, 10), strict=True)), "good")
BAD = Arm(dict(zip(RouterParameters.model_fields, (0.2, 0.25, 1.2, 2, 16, 150, 60), strict=True)), "bad")


def simulate(map_file, arm=DEFAULTS, *, regular=3, smart=6, seed=0, **settings):
    settings = SimulationSettings(regular_cars=regular, smart_cars=smart, map=map_file, **settings)
    return Simulation(settings, lambda car: arm, seed)


def drive(simulation, ticks):
    return [trip for _ in range(ticks) for trip in simulation.step()]


def test_a_seed_repeats_a_run(village):
    def run(seed):
        with simulate(village, BAD, seed=seed) as simulation:
            return drive(simulation, 500)

    assert run(1) == run(1) != run(2)


def test_only_smart_cars_report_and_not_at_first(village):
    with simulate(village) as simulation:
        assert drive(simulation, WARM_UP_TICKS) == []
        trips = drive(simulation, 300)
    assert {trip.car for trip in trips} == {f"smart-{number}" for number in range(6)}
    assert {(trip.regular_cars, trip.smart_cars) for trip in trips} == {(3, 6)}


def test_every_trip_is_reported_once_with_its_first_tag_even_in_a_gridlock(village):
    started, finished = defaultdict(list), defaultdict(list)
    sumo = require("libsumo")
    teleports = waiting = 0

    def assign(car):
        started[car].append(f"{car} at {simulation.tick}")
        return Arm(BAD.configuration, started[car][-1])

    settings = SimulationSettings(regular_cars=0, smart_cars=1, map=village)
    with Simulation(settings, assign) as simulation:
        simulation.set_cars(smart=0)
        drive(simulation, WARM_UP_TICKS)
        simulation.set_cars(regular=100, smart=300)
        sumo.edge.setMaxSpeed("ab", 0.01)
        while simulation.tick < 600 or simulation.smart_cars:
            assert simulation.tick < 20_000, "a car never arrived"
            if simulation.tick == 600:
                simulation.set_cars(regular=0, smart=0)
                sumo.edge.setMaxSpeed("ab", 14)
            for trip in simulation.step():
                finished[trip.car].append(trip.tag)
            teleports += sumo.simulation.getStartingTeleportNumber()
            waiting += len(sumo.simulation.getPendingVehicles())
    assert finished == started
    assert waiting > 0
    assert teleports > 0


def test_the_mesoscopic_mode_gives_lower_overheads():
    def mean_overhead(mesoscopic):
        with simulate(None, smart=30, mesoscopic=mesoscopic) as simulation:
            return fmean(trip.overhead for trip in drive(simulation, 700))

    assert mean_overhead(True) < 0.9 * mean_overhead(False)


def test_car_counts_change_while_it_runs(village):
    with simulate(village) as simulation:
        drive(simulation, WARM_UP_TICKS)
        for regular, smart in [(10, 20), (0, 2)]:
            simulation.set_cars(regular=regular, smart=smart)
            last = drive(simulation, 400)[-1]
            assert (last.regular_cars, last.smart_cars) == (regular, smart)
            assert len(require("libsumo").vehicle.getLoadedIDList()) == regular + smart
        with pytest.raises(InputError, match="negative"):
            simulation.set_cars(smart=-1)


def test_regular_cars_get_nearly_the_fastest_routes_from_sumo(town):
    vehicle = require("libsumo").vehicle
    with simulate(None, regular=50, smart=1) as simulation:
        simulation.step()
        paths = [[town.numbers[name] for name in vehicle.getRoute(f"regular-{n}")] for n in range(50)]
    fastest = sum(town.free_flow_to(town.ends[path[-1]])[town.starts[path[0]]] for path in paths)
    assert min(map(len, paths)) < 10 < max(map(len, paths))
    assert 1 <= sum(town.free_flow[path].sum() for path in paths) / fastest < 1.1


@pytest.mark.parametrize(("arm", "overhead", "complaints"), [(GOOD, 1.47, 0.01), (BAD, 2.18, 0.14)])
def test_the_town_comes_near_the_reference_figures_in_silence(arm, overhead, complaints, capfd):
    with simulate(None, arm, regular=0, smart=150) as simulation:
        trips = drive(simulation, 1500)
    assert fmean(trip.overhead for trip in trips) == pytest.approx(overhead, rel=0.1)
    assert fmean(trip.complaint for trip in trips) == pytest.approx(complaints, abs=0.04)
    assert capfd.readouterr() == ("", "")


def test_eichstaedt_comes_near_the_reference_figures_in_silence(reference_data, capfd):
    with simulate(reference_data / "crowdnav" / "eichstaedt.net.xml", regular=300, smart=300) as simulation:
        trips = drive(simulation, 1200)
    assert fmean(trip.overhead for trip in trips) == pytest.approx(2.06, rel=0.15)
    assert fmean(trip.complaint for trip in trips) == pytest.approx(0.11, abs=0.06)
    assert capfd.readouterr() == ("", "")


def test_a_process_holds_one_simulation_at_a_time(village):
    with simulate(village) as first:
        with pytest.raises(AdaptorError, match="already open"):
            simulate(village)
        assert drive(first, 300)
    with simulate(village) as second:
        first.close()
        with pytest.raises(AdaptorError, match="closed"):
            first.step()
        assert drive(second, 300)


def test_without_numba_the_extra_is_named_and_sumo_stays_closed(village, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(MissingExtraError, match="extra 'crowdnav'"):
        simulate(village)
    assert not require("libsumo").isLoaded()


def test_a_map_may_be_compressed_and_have_any_name(village, tmp_path):
    file = tmp_path / "Eichstätt, 100%.net.xml.gz"
    file.write_bytes(gzip.compress(village.read_bytes()))
    with simulate(file) as simulation:
        assert drive(simulation, 300)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "", "not a SUMO network"),
        (lambda text: text[: len(text) // 2], "not a SUMO network"),
        (lambda text: "<routes/>", "no two junctions"),
        (lambda text: text.replace("<lane ", '<lane allow="rail" '), "no two junctions"),
        (lambda text: text.replace('type="priority"', 'type="unheard_of"'), "SUMO cannot load"),
    ],
)
def test_a_broken_map_is_explained_and_does_not_block_the_next(village, tmp_path, spoil, message):
    file = tmp_path / "broken.net.xml"
    file.write_text(spoil(village.read_text()))
    with pytest.raises(InputError, match=message):
        simulate(file)
    with simulate(village) as simulation:
        assert drive(simulation, 300)
