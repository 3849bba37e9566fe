import math
import random

import pytest

import adaptor
from systems import COMPLAINTS, System, audit, listing, stored

LOAD = {"load": {"edges": [100]}}


def watched(*xs, events, **tables):
    return listing(*xs, watch=True, limits={"events": events}, **tables)


def test_steady_system_is_left_alone_until_the_run_is_stopped():
    system = System(complaints=lambda _: 0.05)
    tuned = watched(0.1, events=60_000, guardrails=COMPLAINTS, promotion={"samples": 500})
    result = adaptor.run(tuned, system)

    assert (len(system.calls), len(result.trials), result.rollbacks, result.promoted) == (60_000, 2, 0, True)
    assert set(system.xs()[2000:]) == {0.1}


def test_each_situation_is_tuned_once_and_then_gets_its_configuration_at_once():
    def load():
        return 10 if len(system.calls) // 300 % 2 == 0 else 500

    system = System(lambda c: abs(c["x"] - (0.1 if load() == 10 else 0.6)) + load())
    tuned = watched(0.1, 0.6, events=9000, situation=LOAD, rollout={"stop_worse": False})
    result = adaptor.run(tuned, lambda c: system(c) | {"load": load()})

    assert {each.situation["load"]: each.configuration["x"] for each in result.situations} == {
        "below 100": 0.1,
        "100 and above": 0.6,
    }
    # Each trial outlasts a situation, so each was paused, and none has seen the other situation's level.
    assert [trial.status for trial in result.trials] == ["completed"] * 6
    assert all(trial.mean % 490 == pytest.approx(10.25, abs=0.35) for trial in result.trials)
    assert (set(system.xs()[8420:8699]), set(system.xs()[8720:8999])) == ({0.1}, {0.6})
    assert audit(tuned).mismatch is None


def test_load_that_hovers_at_an_edge_does_not_flap():
    system = System()
    result = adaptor.run(
        watched(0.1, events=6000, situation=LOAD),
        lambda c: system(c) | {"load": 99.9 - 3 * math.sin(len(system.calls) / 15)},
    )

    assert [each.situation for each in result.situations] == [{"load": "below 100"}]
    assert result.promoted


def test_promotion_that_breaks_a_guardrail_later_is_rolled_back_at_once():
    system = System(complaints=lambda c: 0.6 if c["x"] == 0.1 and len(system.calls) > 5000 else 0.02)
    tuned = watched(0.1, events=9000, guardrails=COMPLAINTS)
    result = adaptor.run(tuned, system)

    assert (result.rollbacks, result.promoted, result.configuration) == (1, False, {"x": 0.9})
    assert system.xs().index(0.9, 5000) < 5150
    assert "complaint rate" in result.notes[0]
    assert audit(tuned).mismatch is None


def test_promotion_that_turns_out_worse_is_rolled_back_and_another_is_found():
    system = System(lambda c: 2 if c["x"] == 0.1 and len(system.calls) > 5000 else c["x"])
    tuned = watched(0.1, 0.5, events=12_000)
    result = adaptor.run(tuned, system)

    assert (result.rollbacks, result.promoted, result.configuration) == (1, True, {"x": 0.5})
    assert audit(tuned).mismatch is None


def test_promotion_that_is_only_bad_at_full_share_is_not_left_unquestioned():
    system = System(lambda c: 2 if system.xs()[-30:] == [0.1] * 30 else c["x"])
    result = adaptor.run(watched(0.1, events=3000), system)

    assert result.trials[2].configuration == {"x": 0.9}


def test_drift_that_hurts_every_configuration_tunes_again_and_rolls_nothing_back():
    system = System(lambda c: c["x"] if len(system.calls) < 5000 else 3 + abs(c["x"] - 0.35))
    result = adaptor.run(watched(0.1, 0.35, events=12_000), system)

    assert (result.rollbacks, result.configuration) == (0, {"x": 0.35})


def test_brief_spike_is_no_drift():
    system = System(lambda c: c["x"] + 5 * (5000 < len(system.calls) < 5150))

    assert len(adaptor.run(watched(0.1, events=9000), system).trials) == 2


def test_promotion_that_starts_to_fail_is_rolled_back():
    system = System()
    tuned = watched(0.1, events=4000)
    result = adaptor.run(tuned, lambda c: 1 / 0 if c["x"] == 0.1 and len(system.calls) > 3000 else system(c))

    assert (result.rollbacks, result.configuration) == (1, {"x": 0.9})
    assert audit(tuned).mismatch is None


def test_restarts_do_not_make_it_forget_the_level():
    noise, calls = random.Random(0), []

    def system(configuration):
        calls.append(configuration)
        return {"y": noise.gauss(2 if configuration["x"] == 0.1 and len(calls) > 3000 else configuration["x"], 0.1)}

    results = [adaptor.run(watched(0.1, events=150), system) for _ in range(35)]

    assert results[19].promoted
    assert results[-1].rollbacks == 1


@pytest.mark.parametrize("turn", ["complaints", "objective"])
def test_promotion_that_goes_bad_during_a_new_search_is_rolled_back(turn):
    def bad(configuration):
        return configuration["x"] == 0.1 and len(system.calls) > 4700

    system = System(
        lambda c: c["x"] - 3 * (len(system.calls) > 4000) + 2 * (turn == "objective" and bad(c)),
        complaints=lambda c: 0.5 if turn == "complaints" and bad(c) else 0.01,
    )
    tuned = watched(0.1, events=9000, guardrails=COMPLAINTS)
    result = adaptor.run(tuned, system)

    assert (result.rollbacks, result.configuration) == (1, {"x": 0.9})
    assert audit(tuned).mismatch is None


def test_configuration_that_only_does_harm_at_full_share_stops_winning():
    system = System(complaints=lambda _: 0.7 * all(call["x"] == 0.1 for call in system.calls[-25:]))
    result = adaptor.run(watched(0.1, 0.5, events=9000, guardrails=COMPLAINTS), system)

    assert (result.rollbacks, result.configuration) == (2, {"x": 0.5})


def test_cap_on_harm_counts_paused_trials_survives_restarts_and_can_be_raised():
    def run(harm):
        tables = {"situation": {"hour": {}}, "guardrails": COMPLAINTS, "rollout": {"steps": [0.5], "stop_worse": False}}
        tuned = listing(1.0, 0.1, watch=True, limits={"events": 3000, "harm": harm}, **tables)
        result = adaptor.run(tuned, lambda c: system(c) | {"hour": len(system.calls) // 90 % 5})
        assert audit(tuned).mismatch is None
        return result

    system = System(noise=0.01, complaints=lambda _: 0.3)
    run(10), run(10)

    assert 6 < sum(x - 0.9 for x in system.xs()) < 13
    assert stored("SELECT count(*) FROM journal WHERE entry LIKE '%alarmed%'") == [(0,)]
    assert 0.1 in [trial.configuration["x"] for trial in run(1000).trials]


def test_promotion_that_fails_before_the_situation_is_known_is_rolled_back():
    system, tuned = System(), watched(0.1, events=2000, situation=LOAD)
    assert adaptor.run(tuned, lambda c: system(c) | {"load": 5}).promoted

    assert adaptor.run(tuned, lambda c: 1 / 0 if c["x"] == 0.1 else system(c) | {"load": 5}).rollbacks == 1
