import pytest

import adaptor
from systems import COMPLAINTS, System, listing, study


def test_share_grows_through_the_steps_beside_a_control():
    system = System()
    result = adaptor.run(listing(0.1, sampling={"samples": 900}, promotion={"enabled": False}), system)

    served = [place for place, x in enumerate(system.xs()) if x == 0.1]
    ends = [-1, served[299], served[599], served[899]]
    shares = [300 / (ends[step + 1] - ends[step]) for step in range(3)]
    assert shares == pytest.approx([0.1, 0.2, 0.5], rel=0.15)
    assert set(system.xs()) == {0.1, 0.9}
    assert result.trials[0].control_samples == len(system.calls) - 900


def test_every_call_is_used():
    system = System(complaints=lambda c: 0.6 if c["x"] < 0.3 else 0.01)
    result = adaptor.run(study(guardrails=COMPLAINTS, search={"budget": 5}), system)

    assert "aborted" in [trial.status for trial in result.trials]
    assert len(system.calls) == result.events.accepted
    assert len(system.calls) == sum(trial.samples + trial.control_samples for trial in result.trials)


def test_whole_system_changes_at_once_and_warm_up_is_dropped():
    calls = []

    def slow_after_a_change(configuration):
        calls.append(configuration["x"])
        warm = calls[-6:] == [configuration["x"]] * 6
        return {"y": configuration["x"] if warm else 1000.0}

    tuned = listing(0.1, 0.5, rollout={"steps": [1.0]}, sampling={"samples": 20, "warmup": 5})
    result = adaptor.run(tuned, slow_after_a_change)

    assert calls[:50] == [0.1] * 25 + [0.5] * 25
    assert [trial.mean for trial in result.trials] == [0.1, 0.5, 0.1]
    assert result.verdict.difference == pytest.approx(-0.8)


def test_drift_does_not_pick_the_winner():
    system = System(mean=lambda c: c["x"] + len(system.calls) / 200)
    result = adaptor.run(listing(0.6, 0.4, 0.2), system)

    assert result.trials[0].mean < result.trials[2].mean
    assert result.best == {"x": 0.2}


def test_one_sample_a_trial():
    result = adaptor.run(study(sampling={"samples": 1}, promotion={"enabled": False}), lambda c: {"y": c["x"]})

    assert {trial.samples for trial in result.trials} == {1}
    assert result.best == {"x": 0.0}


def test_event_limit_ends_the_run_and_the_next_carries_on():
    system = System()
    result = adaptor.run(listing(0.1, limits={"events": 137}), system)

    assert len(system.calls) == 137
    assert (result.finished, result.promoted, result.configuration) == (False, False, {"x": 0.9})
    assert "limits.events" in result.verdict.reason
    assert adaptor.run(listing(0.1), system).promoted


def test_time_limit_ends_the_run():
    result = adaptor.run(listing(0.1, sampling={"samples": 10**9}, limits={"seconds": 0.3}), System())

    assert "limits.seconds" in result.verdict.reason
    assert result.trials[0].status == "inconclusive"
