"""An event that is not scored must still protect its user, and must not decide a verdict."""

import itertools
import random
from pathlib import Path

import pytest

import adaptor
from adaptor.queries.preflight import preflight_check
from earlier_rules import cache_hits, two_regions
from systems import System, audit, journal, listing

REGION = {"situation": {"region": {}}}
ERRORS = [{"metric": "error", "limit": 0.01}]
LOG = {"objective": {"metric": "y", "transform": "log"}}
REPLAY = {"target": {"type": "replay", "path": "trace.csv"}}
both_rollouts = pytest.mark.parametrize("steps", [[0.1, 0.5], [1.0]], ids=["split", "whole"])


def findings(tuned):
    return "\n".join(preflight_check(tuned).findings)


@both_rollouts
def test_failures_in_another_situation_count_for_the_guardrail(steps):
    tuned = listing(0.1, guardrails=ERRORS, rollout={"steps": steps}, promotion={"samples": 500}, **REGION)
    result = adaptor.run(tuned, system := two_regions())

    assert [(trial.status, trial.code) for trial in result.trials] == [("aborted", "guardrail")]
    assert system.calls.count(0.1) == 10
    assert (result.promoted, result.verdict.code) == (False, "mixed_situations")
    assert audit(tuned).mismatch is None


@both_rollouts
@pytest.mark.parametrize("share", [0.5, 0.2, 0.03])
def test_field_that_varies_by_request_promotes_nothing_and_says_what_to_change(steps, share):
    system, tuned = System(), listing(0.1, 0.2, rollout={"steps": steps}, situation={"region": {}, "tier": {}})

    def measure(configuration):
        return system(configuration) | {"region": "us" if system.random.random() < share else "eu", "tier": "gold"}

    result = adaptor.run(tuned, measure)

    assert not any(each.promoted for each in result.situations)
    for said in (result.verdict.reason, findings(tuned)):
        assert "region varies from request to request" in said
        assert "Remove it from [situation]" in said


def test_regions_that_arrive_in_bursts_promote_nothing():
    system = System()
    result = adaptor.run(
        listing(0.1, rollout={"steps": [0.5]}, **REGION),
        lambda c: system(c) | {"region": ["eu", "us"][len(system.calls) // 35 % 2]},
    )

    assert not any(each.promoted for each in result.situations)
    assert result.verdict.code == "mixed_situations"


@pytest.mark.parametrize("samples", [200, 2000])
@pytest.mark.parametrize("variable", [{}, {"edges": [5]}])
def test_candidate_that_hurts_a_rare_region_is_not_promoted(variable, samples):
    system = System()

    def measure(configuration):
        event, rare = system(configuration), system.calls.count(configuration) % 150 == 0
        return {"y": event["y"] + 200 * (rare and configuration["x"] == 0.1), "region": 9 if rare else 1}

    result = adaptor.run(listing(0.1, promotion={"samples": samples}, situation={"region": variable}), measure)

    assert (result.promoted, result.verdict.code) == (False, "mixed_situations")


def test_number_that_hovers_at_an_edge_is_no_mix():
    system = System()
    tuned = listing(0.1, situation={"load": {"edges": [100]}})

    assert adaptor.run(tuned, lambda c: system(c) | {"load": system.random.uniform(96, 101)}).promoted


def test_harm_in_another_situation_counts_for_the_cap():
    calls = []

    def measure(configuration):
        calls.append(elsewhere := len(calls) % 2 == 1)
        return {"y": 1 + 10 * (elsewhere and configuration["x"] == 0.1), "region": "us" if elsewhere else "eu"}

    tables = {"sampling": {"samples": 2000}, "rollout": {"steps": [0.5]}, "limits": {"harm": 300}}
    result = adaptor.run(listing(0.1, **tables, **REGION), measure)

    assert result.trials[0].code == "harm_limit"
    assert 200 < result.harm.cost <= 300


def test_harm_is_measured_within_each_share():
    """The level falls as the share grows, so the pooled means would show a gain."""
    tables = {"rollout": {"steps": [0.1, 0.5], "stop_worse": False}, "promotion": {"enabled": False}}
    calls_in_first_step = []

    def measure(configuration):
        calls_in_first_step.append(configuration["x"])
        return {"y": (configuration["x"] == 0.1) + 100 * (calls_in_first_step[:-1].count(0.1) < 30)}

    result = adaptor.run(listing(0.1, **tables), measure)

    assert result.trials[0].mean < result.trials[0].control_mean
    assert result.harm.cost == pytest.approx(60)


@pytest.mark.parametrize(("failing", "status"), [(1000, "aborted"), (5, "completed")])
def test_warm_up_may_not_use_up_the_whole_trials_error_budget(failing, status):
    system = System()
    tables = {"sampling": {"samples": 1000, "warmup": 1000}, "promotion": {"enabled": False}}
    tuned = listing(0.1, guardrails=ERRORS, rollout={"steps": [0.5]}, **tables)
    result = adaptor.run(tuned, lambda c: system(c) | {"error": c["x"] == 0.1 and system.xs().count(0.1) <= failing})

    assert result.trials[0].status == status
    assert system.xs().count(0.1) == (40 if status == "aborted" else 2000)
    assert audit(tuned).mismatch is None


def test_watching_guards_every_event_of_the_promotion():
    system, promoted = System(), []

    def measure(configuration):
        promoted.append(len(system.calls) > 3000)
        other = promoted[-1] and len(system.calls) % 2 == 1
        return system(configuration) | {"region": "us" if other else "eu", "error": other and configuration["x"] == 0.1}

    tables = {"watch": True, "limits": {"events": 4000}, "promotion": {"samples": 400}}
    tuned = listing(0.1, guardrails=ERRORS, **tables, **REGION)
    result = adaptor.run(tuned, measure)

    assert (result.rollbacks, result.configuration) == (1, {"x": 0.9})
    assert journal(tuned, "rolled_back")[0]["at"]["position"] < 3100


def test_watching_rolls_back_a_promotion_once_its_situation_varies_by_request():
    system = System()
    tuned = listing(0.1, watch=True, limits={"events": 4000}, **REGION)
    result = adaptor.run(tuned, lambda c: system(c) | {"region": len(system.calls) > 2000 and len(system.calls) % 2})

    assert (result.rollbacks, result.configuration) == (1, {"x": 0.9})
    assert "region varies from request to request" in journal(tuned, "rolled_back")[0]["reason"]
    assert audit(tuned).mismatch is None


def test_promotion_that_begins_to_lose_events_is_rolled_back():
    system = System()

    def measure(configuration):
        event = system(configuration)
        return {} if configuration["x"] == 0.1 and len(system.calls) > 2000 and system.random.random() < 0.4 else event

    tuned = listing(0.1, watch=True, limits={"events": 6000})
    result = adaptor.run(tuned, measure)

    assert (result.rollbacks, result.configuration) == (1, {"x": 0.9})
    assert audit(tuned).mismatch is None


@both_rollouts
@pytest.mark.parametrize("loser", [0.1, 0.9], ids=["candidate", "baseline"])
def test_differential_attrition_in_either_direction_blocks_a_promotion(steps, loser):
    system = System()
    result = adaptor.run(
        listing(0.1, rollout={"steps": steps}),
        lambda c: {} if c["x"] == loser and system.random.random() < 0.3 else system(c),
    )

    assert (result.promoted, result.verdict.code) == (False, "differential_attrition")


def test_candidate_that_cures_a_few_time_outs_wins_by_a_large_gain():
    system = System()
    tuned = listing(0.1, promotion={"samples": 2000})

    assert adaptor.run(tuned, lambda c: {} if c["x"] == 0.9 and system.random.random() < 0.03 else system(c)).promoted


def test_equal_attrition_blocks_nothing():
    system = System()

    assert adaptor.run(listing(0.1), lambda c: {} if system.random.random() < 0.3 else system(c)).promoted


@both_rollouts
def test_zeros_under_the_log_transform_stop_the_search_with_advice(steps):
    result = adaptor.run(listing(0.1, 0.9, 0.2, rollout={"steps": steps}, **LOG), cache_hits())

    assert (result.best, result.configuration, result.verdict.code) == (None, {"x": 0.9}, "zeros_under_log")
    assert len(result.trials) <= 2
    assert 'transform = "none"' in result.verdict.reason


def test_zeros_that_only_the_confirmation_sees_block_the_promotion():
    result = adaptor.run(listing(0.1, rollout={"steps": [1.0]}, **LOG), cache_hits())

    assert not result.promoted
    assert 'transform = "none"' in result.verdict.reason


def test_replayed_zeros_keep_the_baseline_and_check_warns():
    measure = cache_hits()
    Path("trace.csv").write_text("x,y\n" + "".join(f"{x},{measure({'x': x})['y']}\n" for x in [0.9, 0.1] * 1500))
    tuned = listing(0.9, 0.1, **LOG, **REPLAY)

    assert 'transform = "none"' in findings(tuned)
    assert adaptor.run(tuned).configuration == {"x": 0.9}


@pytest.mark.parametrize(
    ("guardrail", "values", "warning"),
    [
        ({"equals": "error"}, ["OK", "OK", "ERROR"], 'does not count the events that say "ERROR"'),
        ({"equals": "error"}, ["ok", "error", "error "], 'does not count the events that say "error "'),
        ({"equals": "error"}, [200, 200, 503], "has never counted an event: status was only 200, 503"),
        ({"above": 500}, [0.2, 0.9], "the highest status was 0.9, against 500"),
        ({"equals": "error"}, ["ok"] * 9 + ["error"], None),
        ({"above": 500}, [20, 90], None),
    ],
)
def test_guardrail_that_cannot_fire_is_warned_of_by_check_and_in_the_result(guardrail, values, warning):
    noise, statuses = random.Random(0), itertools.cycle(values)
    rows = [(x, noise.gauss(x, 0.1), next(statuses)) for x in [0.9, 0.1, 0.1] * 400]
    tuned = listing(0.1, guardrails=[{"metric": "status", "limit": 0.6} | guardrail])
    statuses = itertools.cycle(values)
    result = adaptor.run(tuned, lambda c: {"y": noise.gauss(c["x"], 0.1), "status": next(statuses)})

    for said in (findings(tuned), "\n".join(result.notes)):
        assert warning in said if warning else "The guardrail on" not in said
    assert audit(tuned).mismatch is None
    if warning and "error " not in values:
        Path("trace.csv").write_text("x,y,status\n" + "".join(f"{x},{y},{status}\n" for x, y, status in rows))
        assert warning in findings(listing(0.1, name="replay", guardrails=tuned.definition()["guardrails"], **REPLAY))
