import pytest

import adaptor
from systems import System, listing

LOAD = {"load": {"edges": [100]}}


def in_situation(system, load):
    return lambda configuration: system(configuration) | {"load": load()}


def test_each_situation_keeps_its_own_baseline():
    tuned = listing(0.1, 0.6, situation=LOAD)
    low = adaptor.run(tuned, in_situation(System(), lambda: 10))
    high = adaptor.run(tuned, in_situation(System(lambda c: abs(c["x"] - 0.6)), lambda: 500))
    system = System()
    back = adaptor.run(tuned, in_situation(system, lambda: 20))

    assert (low.situation, low.configuration) == ({"load": "below 100"}, {"x": 0.1})
    assert (high.situation, high.configuration) == ({"load": "100 and above"}, {"x": 0.6})
    assert (back.configuration, len(system.calls)) == ({"x": 0.1}, 1)


def test_stray_events_of_another_situation_are_not_scored():
    calls = []

    def system(configuration):
        calls.append(configuration)
        return {"y": 1000, "load": 500} if len(calls) % 150 == 0 else {"y": configuration["x"], "load": 10}

    result = adaptor.run(listing(0.1, situation=LOAD), system)

    assert [(trial.mean, trial.control_mean) for trial in result.trials] == [(0.1, 0.9)] * 2


def test_lasting_change_tunes_the_new_situation():
    system = System()
    result = adaptor.run(listing(0.1, situation=LOAD), in_situation(system, lambda: len(system.calls)))

    assert result.trials[0].status == "inconclusive"
    assert {each.situation["load"]: each.promoted for each in result.situations} == {
        "below 100": False,
        "100 and above": True,
    }


def test_events_that_never_name_their_situation_end_the_run():
    result = adaptor.run(listing(0.1, situation=LOAD), System())

    assert result.trials == []
    assert "load is missing" in result.verdict.reason


def test_candidate_that_pushes_its_events_out_of_the_situation_is_stopped():
    result = adaptor.run(listing(0.1, situation=LOAD), lambda c: {"y": c["x"], "load": 500 if c["x"] == 0.1 else 10})

    assert (result.trials[0].status, result.trials[0].unscored, result.best) == ("inconclusive", 400, None)


@pytest.mark.parametrize("rush", [150, 163, 176])
def test_short_rush_during_the_confirmation_costs_no_promotion(rush):
    system = System()
    tuned = listing(0.1, situation=LOAD, rollout={"steps": [1.0]})
    result = adaptor.run(tuned, in_situation(system, lambda: 500 if rush < len(system.calls) < rush + 60 else 10))

    assert result.promoted


def test_number_without_edges_ends_the_run_with_the_fix():
    system = System()
    result = adaptor.run(listing(0.1, situation={"load": {}}), in_situation(system, system.random.random))

    assert len(result.trials) < 10
    assert "edges" in result.verdict.reason
