"""Watching a promotion against a holdback on the former baseline, and relative guardrails without one."""

import numpy as np
import pytest

import adaptor
from adaptor.core.events import Events
from adaptor.loop.knowledge import actions
from goal_systems import BASELINE, Batched
from systems import audit, listing

HOLDBACK = {"holdback": 0.1}
ERRORS = [{"metric": "bad", "limit": 0.1}]
RELATIVE = [{"metric": "z", "statistic": "mean", "worse_by": 0.2}]
CHANGE = 8000


def watched(change, events=25_000, **tables):
    """`change(is_promoted)` gives what differs from the event CHANGE on: shifts of y and z, or the rate of errors."""
    noise = np.random.default_rng(0)

    def system(x, position):
        now = {"y": 0, "z": 0, "bad": 0.01} | (change(x != BASELINE) if position > CHANGE else {})
        event = {
            "y": noise.normal(x + now["y"], 0.3),
            "z": noise.normal(10 + now["z"]),
            "bad": noise.random() < now["bad"],
        }
        if noise.random() < now.get("unscored", 0):
            del event["y"]
        return None if now.get("lost") else event

    run = Batched(listing(0.1, watch=True, **{"rollout": HOLDBACK} | tables), system)
    return run.run(lambda run: run.loop.position > events or run.of_kind("rolled_back"))


def test_drift_of_the_whole_system_raises_an_alarm_only_without_a_holdback():
    def drift(_):
        return {"y": 2, "z": 5, "bad": 0.3, "unscored": 0.2}

    run = watched(drift, guardrails=ERRORS + RELATIVE)
    assert (run.of_kind("alarmed"), run.result.configuration) == ([], {"x": 0.1})
    assert run.xs[-10_000:].count(BASELINE) == pytest.approx(1000, abs=120)
    assert run.mismatch() is None
    assert watched(drift, rollout={}).of_kind("alarmed")


@pytest.mark.parametrize(
    ("change", "tables", "cause", "within"),
    [
        ({"bad": 0.6}, {"guardrails": ERRORS}, "harm", 600),
        ({"z": 6}, {"guardrails": RELATIVE}, "harm", 2000),
        ({"unscored": 0.3}, {}, "harm", 4500),
        ({"y": 2}, {}, "worse", 2000),
        ({"y": 2}, {"objective": {"metric": "y", "statistic": "p90"}}, "worse", 2000),
    ],
)
def test_a_promotion_that_turns_worse_than_its_holdback_is_rolled_back(change, tables, cause, within):
    run = watched(lambda is_promoted: change if is_promoted else {}, **tables)

    (alarm,) = run.of_kind("alarmed")
    assert (alarm.cause, run.result.configuration) == (cause, {"x": BASELINE})
    assert CHANGE < alarm.at.position < CHANGE + within
    assert run.mismatch(page=333) is None


@pytest.mark.parametrize(("change", "why"), [({"bad": 0.9}, "broke a guardrail"), ({"lost": True}, "no usable event")])
def test_a_holdback_that_does_harm_or_is_silent_ends(change, why):
    run = watched(lambda is_promoted: {} if is_promoted else change, events=12_000, guardrails=ERRORS)

    assert BASELINE not in run.xs[CHANGE + 1500 :]
    assert any("The holdback ended" in note and why in note for note in run.result.notes)
    for action in (actions.Pause(), actions.Resume()):
        run.loop.act(action, 0)
    assert BASELINE not in run.run(lambda run: run.loop.position > 13_000).xs[-800:]
    assert (run.of_kind("alarmed"), run.mismatch(page=333)) == ([], None)


def test_a_promotion_that_goes_silent_beside_its_holdback_is_put_in_doubt():
    run = watched(lambda is_promoted: {"lost": is_promoted}, events=CHANGE + 500)
    assert "no usable event while its holdback gave" in run.of_kind("alarmed")[0].reason


def test_a_holdback_does_not_cut_the_warm_up_short():
    noise, tables = np.random.default_rng(0), {"sampling": {"samples": 20, "warmup": 5000}, "guardrails": ERRORS}

    def system(x, position):
        is_cold = (promoted := run.of_kind("promoted")) and position < promoted[0].at.position + 5000
        return {"y": noise.normal(x, 0.1), "bad": bool(is_cold) and x != BASELINE}

    run = Batched(listing(0.1, watch=True, rollout={"steps": [0.5]} | HOLDBACK, **tables), system, batch=1000)
    assert run.run(lambda run: run.loop.position > 30_000).result.promoted
    assert run.of_kind("alarmed") == []


def test_a_floor_is_watched_beside_a_margin_on_the_same_metric():
    guardrails = [
        {"metric": "z", "statistic": "mean"} | keys for keys in ({"worse_by": 0.9, "goal": "maximize"}, {"at_least": 8})
    ]
    run = watched(lambda _: {"z": -4}, events=9000, guardrails=guardrails, rollout={"holdback": 0})
    assert "under its floor of 8" in run.of_kind("alarmed")[0].reason


def test_a_system_that_ignores_the_holdback_is_still_guarded():
    run = watched(lambda _: {}, events=3000, guardrails=ERRORS)
    failing = Events([b'{"y": 0.1, "z": 10, "bad": true}'] * 500, [run.loop.directive.baseline.tag] * 500)
    run.loop.observe(failing, 0)
    assert run.result.rollbacks == 1


def test_a_pause_withdraws_the_holdback():
    run = watched(lambda _: {}, events=3000)
    for action, has_holdback in ((actions.Pause(), False), (actions.Resume(), True)):
        run.loop.act(action, 0)
        end = run.loop.position + 3000
        assert (BASELINE in run.run(lambda run, end=end: run.loop.position > end).xs[-3000:]) == has_holdback
    assert not any("The holdback ended" in note for note in run.result.notes)
    assert run.mismatch() is None


def test_a_holdback_whose_baseline_fails_ends_and_the_next_run_goes_on():
    noise, calls = np.random.default_rng(0), []

    def system(configuration):
        calls.append(configuration["x"])
        if len(calls) > 2000 and calls[-1] == BASELINE:
            raise RuntimeError("out of memory")
        return {"y": noise.normal(calls[-1], 0.1)}

    tuned = listing(0.1, watch=True, rollout=HOLDBACK, limits={"events": 1500})
    adaptor.run(tuned, system)
    result = adaptor.run(tuned, system)

    assert BASELINE in calls[1500:2000]
    assert (calls[2000:].count(BASELINE), result.configuration) == (3, {"x": 0.1})
    assert any("the former baseline keeps failing" in note for note in result.notes)
    assert audit(tuned).ok


@pytest.mark.parametrize(("only_the_promotion", "rollbacks"), [(True, 1), (False, 0)])
def test_without_a_holdback_a_recheck_tells_a_broken_margin_from_drift(only_the_promotion, rollbacks):
    def change(is_promoted):
        return {"z": 6} if is_promoted or not only_the_promotion else {}

    run = watched(change, events=11_000, guardrails=RELATIVE, rollout={"steps": [1.0]})

    assert run.of_kind("alarmed")[0].cause == "worse"
    assert any(each.recheck for each in run.of_kind("trial_started"))
    assert (run.result.rollbacks, run.mismatch()) == (rollbacks, None)
