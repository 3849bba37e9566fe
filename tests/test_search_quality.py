import itertools
import math
import random
from pathlib import Path
from statistics import median

import pytest

import adaptor
from systems import COMPLAINTS, System, X, study

THREE = dict.fromkeys("abc", X | {"baseline": 0.6})
QUICK = {"rollout": {"steps": [1.0]}, "sampling": {"samples": 10}, "promotion": {"enabled": False}}


def slope(c):
    return 3 * c["a"] + 2 * c["b"] + c["c"]


def bowl(c):
    return 4 * (c["a"] - 0.2) ** 2 + 2 * (c["b"] - 0.9) ** 2 + 0.1 * c["c"]


def knowing(**means):
    corners = [dict(zip("abc", values, strict=True)) for values in itertools.product((0, 1), repeat=3)]
    rows = [f"{c['a']},{c['b']},{c['c']},{site},{mean(c)}" for site, mean in means.items() for c in corners]
    Path("known.csv").write_text("\n".join(["a,b,c,site,y", *rows]))
    return {"traces": ["known.csv"]}


def distinct(result):
    return len({tuple(trial.configuration.values()) for trial in result.trials})


@pytest.mark.parametrize("situation", [{}, {"site": {}}])
def test_knowledge_that_is_the_reverse_of_the_truth_is_dropped(situation):
    knowledge = knowing(there=lambda c: -slope(c))
    tuned = study(parameters=THREE, knowledge=knowledge, situation=situation, search={"budget": 8}, **QUICK)
    system = System(slope, noise=0.05)
    result = adaptor.run(tuned, lambda c: system(c) | {"site": "here"})

    assert slope(result.trials[0].configuration) == 6
    assert slope(result.best) < 1


def test_search_learns_which_situation_is_like_this_one():
    knowledge = knowing(like=lambda c: 3 * c["a"] - c["b"], unlike=lambda c: 3 * c["a"] + 2 * c["b"])
    tuned = study(parameters=THREE, knowledge=knowledge, situation={"site": {}}, search={"budget": 5}, **QUICK)
    system = System(lambda c: 3 * c["a"] - c["b"], noise=0.05)
    result = adaptor.run(tuned, lambda c: system(c) | {"site": "here"})

    assert result.trials[0].configuration["b"] == 0
    assert max(trial.configuration["b"] for trial in result.trials) >= 0.8
    assert result.best["b"] >= 0.8


@pytest.mark.parametrize("transform", ["none", "log"])
@pytest.mark.parametrize(("goal", "power"), [("minimize", 8), ("maximize", -8)])
def test_metric_that_spans_orders_of_magnitude(transform, goal, power):
    objective, noise = {"metric": "y", "goal": goal, "transform": transform}, random.Random(0)
    tuned = study(parameters=THREE, objective=objective, search={"budget": 18}, **QUICK)
    result = adaptor.run(tuned, lambda c: {"y": math.exp(power * bowl(c)) * noise.lognormvariate(0, 0.2)})

    assert bowl(result.best) < 0.15


def test_one_event_a_trial():
    tuned = study(parameters=THREE, search={"budget": 20}, **QUICK | {"sampling": {"samples": 1}})

    assert bowl(adaptor.run(tuned, System(lambda c: 5 + bowl(c), noise=0.03)).best) < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_measured_spike_is_not_smoothed_away(seed):
    costs = [2.0, 1.9, 0.9, 1.7, 1.6, 1.5, 1.4, 1.3, 1.2, 1.1, 1.0]
    parameters = {"x": {"type": "int", "low": 0, "high": 10, "baseline": 2}}
    tuned = study(seed=seed, parameters=parameters, search={"budget": 11}, **QUICK)

    assert adaptor.run(tuned, System(lambda c: costs[c["x"]], noise=0.02, seed=seed)).best == {"x": 2}


@pytest.mark.parametrize("seed", range(4))
def test_search_on_a_plateau_tries_another_name_though_one_was_awful(seed):
    def cost(c):
        return {"usual": 1, "awful": 40, "better": 0.5}[c["kind"]] * (1 + 12 * max(c["a"] - 0.5, 0))

    kind = {"type": "choice", "values": ["usual", "awful", "better"], "baseline": "usual"}
    tuned = study(seed=seed, parameters={"kind": kind, "a": X, "b": X, "c": X}, search={"budget": 20}, **QUICK)

    assert adaptor.run(tuned, System(cost, noise=0.05, seed=seed)).best["kind"] == "better"


def test_effects_that_reverse_between_known_corners_lead_into_the_valley():
    def valley(c):
        return 1 + 4 * (c["a"] + c["b"] - 1) ** 2 + (c["a"] - c["b"] - 0.1) ** 2 + c["c"]

    tuned = study(parameters=dict.fromkeys("abc", X), knowledge=knowing(there=valley), search={"budget": 3}, **QUICK)

    assert valley(adaptor.run(tuned, System(valley, noise=0.02)).best) < 1.1


def test_cold_search_does_less_harm_than_a_random_grid():
    def harm(strategy):
        tuned = study(name=strategy, parameters=THREE, search={"strategy": strategy, "budget": 16}, **QUICK)
        trials = adaptor.run(tuned, System(bowl, noise=0.02)).trials
        return sum(max(bowl(trial.configuration) - bowl(tuned.baseline), 0) for trial in trials)

    assert harm("staged") < harm("grid") / 4


def test_guardrail_readings_keep_the_search_within_the_limit():
    def run(seed):
        def system(c):
            total = c["a"] + c["b"]
            return {"y": 10 - total + noise.gauss(0, 0.01), "load": 1 + total + noise.gauss(0, 0.01)}

        noise, guardrails = random.Random(seed), [{"metric": "load", "statistic": "mean", "limit": 2.2}]
        parameters = dict.fromkeys("ab", X | {"baseline": 0.1})
        tuned = study(name=f"s{seed}", seed=seed, parameters=parameters, guardrails=guardrails, **QUICK)
        return adaptor.run(tuned, system)

    results = [run(seed) for seed in range(5)]

    assert median(sum(trial.status == "aborted" for trial in each.trials) for each in results) <= 3
    assert all(1.05 < each.best["a"] + each.best["b"] < 1.21 for each in results)


def test_winner_stays_far_enough_from_a_limit_for_its_confirmation():
    def promoted(seed):
        system = System(lambda c: -c["x"], complaints=lambda c: 0.2 * c["x"], seed=seed)
        tables = {
            "sampling": {"samples": 400},
            "rollout": {"steps": [1.0]},
            "promotion": {"samples": 400, "blocks": 10},
        }
        parameters, search = {"x": X | {"baseline": 0.0}}, {"budget": 6}
        tuned = study(name=f"s{seed}", seed=seed, parameters=parameters, guardrails=COMPLAINTS, search=search, **tables)
        return adaptor.run(tuned, system).configuration["x"]

    assert sum(0.2 < promoted(seed) < 0.6 for seed in range(8)) >= 7


def test_rate_guardrail_with_a_limit_of_zero():
    tuned = study(guardrails=[COMPLAINTS[0] | {"limit": 0}], **QUICK)

    assert 0.4 <= adaptor.run(tuned, System(noise=0.02, complaints=lambda c: c["x"] < 0.4)).best["x"] < 0.7


def test_failures_push_the_search_away():
    def fragile(c):
        if c["x"] < 0.4:
            raise MemoryError
        return c["x"]

    result = adaptor.run(study(**QUICK), System(fragile, noise=0.02))

    assert [trial.status for trial in result.trials].count("failed") <= 4
    assert result.best["x"] < 0.55


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_objective(level):
    tuned = study(parameters=THREE, knowledge=knowing(there=lambda _: level), **QUICK)

    assert distinct(adaptor.run(tuned, lambda _: {"y": level})) == 12


def test_only_close_rivals_are_measured_again():
    parameters = {"x": {"type": "choice", "values": ["poor", "good", "as good"], "baseline": "poor"}}
    result = adaptor.run(study(parameters=parameters, **QUICK), System(lambda c: 5 + (c["x"] == "poor"), seed=1))
    tried = [trial.configuration["x"] for trial in result.trials]

    assert tried.count("poor") == 1
    assert len(tried) > 3


def test_thirty_parameters_and_ten_thousand_rows_of_knowledge():
    def cost(c):
        return 1 + 4 * (c["p0"] - 0.3) ** 2 + 2 * c["p1"] + c["p2"]

    names, draw = [f"p{place}" for place in range(30)], random.Random(0)
    rows = [{name: round(draw.random(), 3) for name in names} for _ in range(10_000)]
    lines = [",".join(map(str, [*row.values(), cost(row) + draw.gauss(0, 0.1)])) for row in rows]
    Path("known.csv").write_text("\n".join([",".join([*names, "y"]), *lines]))
    tuned = study(
        parameters=dict.fromkeys(names, X), knowledge={"traces": ["known.csv"]}, search={"budget": 4}, **QUICK
    )

    assert cost(adaptor.run(tuned, System(cost, noise=0.02)).best) < 1.2


def test_paper_splits_the_budget_evenly_and_holds_each_stage_at_its_best():
    tuned = study(parameters=THREE, knowledge=knowing(there=slope), search={"strategy": "paper", "budget": 9}, **QUICK)
    trials = adaptor.run(tuned, System(slope, noise=0.001)).trials

    assert [trial.stage for trial in trials] == [["a"]] * 3 + [["b"]] * 3 + [["c"]] * 3
    assert {trial.configuration["a"] for trial in trials[3:]} == {min(t.configuration["a"] for t in trials[:3])}
