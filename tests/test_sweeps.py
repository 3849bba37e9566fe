"""What all the strategies for test beds have in common."""

from contextlib import closing

import pytest

import adaptor
from adaptor.queries.prediction import predict
from adaptor.stores import open_store
from adaptor.stores.journal import read_journal
from systems import System, audit, study

STEPS = {"x": {"type": "int", "low": 0, "high": 4, "baseline": 2}}


def sweep(strategy="grasp", limit=100, **tables):
    defaults = {
        "parameters": STEPS,
        "search": {"strategy": strategy},
        "guardrails": [{"metric": "y", "statistic": "mean", "limit": limit}],
        "sampling": {"samples": 1},
        "promotion": {"enabled": False},
    }
    return study(**defaults | tables)


@pytest.mark.parametrize("strategy", ["iris", "active", "grasp"])
def test_baseline_can_be_the_best(strategy):
    tuned = sweep(strategy)
    assert adaptor.run(tuned, System(lambda c: 1 + 10 * abs(c["x"] - 2), noise=0)).best == {"x": 2}
    assert audit(tuned).ok


def test_best_over_a_limit_is_named_as_such():
    result = adaptor.run(sweep(limit=5), System(lambda c: 10 + c["x"], noise=0))
    assert result.best == {"x": 0}
    assert any("best measured over the limit of its y mean" in note for note in result.notes)


def test_baseline_that_crashes_ends_the_run_and_costs_no_trial():
    tuned = sweep()
    result = adaptor.run(tuned, broken := System(lambda _: 1 / 0))
    assert "the baseline keeps failing: ZeroDivisionError" in result.verdict.reason
    assert broken.xs() == [2, 2, 2]
    assert {trial.status for trial in adaptor.run(tuned, System()).trials} == {"completed"}
    assert audit(tuned).ok


def test_one_crash_of_the_baseline_does_not_cost_the_confirmation():
    system = System(lambda c: 1 / 0 if c["x"] == 2 and system.xs().count(2) == 10 else c["x"])
    assert adaptor.run(sweep(promotion={"samples": 30}), system).configuration == {"x": 0}


def test_confirmation_too_small_for_a_guardrail_is_told_at_the_start(caplog):
    tuned = sweep(guardrails=[{"metric": "complaint", "limit": 0.05}], promotion={})
    assert not adaptor.run(tuned, System(complaints=lambda _: 0)).promoted
    assert "Even without a bad event it takes 59" in caplog.text


def test_surface_keeps_the_control_with_the_baseline_that_a_promotion_replaced():
    tuned = sweep("iris", promotion={"samples": 30})
    assert adaptor.run(tuned, System(lambda c: 10 * c["x"], noise=0.01)).configuration == {"x": 0}
    with closing(open_store(tuned)) as store:
        predictions = predict(read_journal(store, "test"), [({}, {}), ({}, {"x": 2})])
    assert [each.value for each in predictions] == pytest.approx([0, 20], abs=0.1)


def test_sweep_changes_the_whole_system_unless_its_rollout_has_steps():
    assert sweep(rollout={"stop_worse": False}).rollout.steps == (1.0,)
    assert sweep(rollout={"steps": [0.5]}).rollout.steps == (0.5,)
