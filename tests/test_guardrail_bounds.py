"""Guardrails on percentiles, floors, and margins relative to the control."""

import numpy as np
import pytest

import adaptor
from goal_systems import BASELINE, FAST_WITH_A_TAIL, Batched, latency
from systems import audit, listing, study

SPLIT, WHOLE = {"steps": [0.2, 0.5]}, {"steps": [1.0]}
RELATIVE = {"metric": "z", "statistic": "mean", "worse_by": 0.1}


def guarded(guardrail, z, rollout=SPLIT, samples=600, seed=0, **tables):
    """The candidate is plainly better in the objective, so the guardrail alone decides."""
    noise = np.random.default_rng(seed)
    tables = {"sampling": {"samples": samples}, "promotion": {"samples": samples}} | tables
    tuned = listing(0.1, guardrails=[guardrail], rollout=rollout, seed=seed, **tables)
    return Batched(tuned, lambda x, at: {"y": noise.normal(x, 0.1), "z": z(x != BASELINE, noise, at)}, seed=seed).run()


def scaled(factor):
    return lambda is_candidate, noise, _: 100 * noise.lognormal(0, 0.2) * (factor if is_candidate else 1)


def flag(baseline, candidate):
    return lambda is_candidate, noise, _: bool(noise.random() < (candidate if is_candidate else baseline))


CASES = [
    ({"statistic": "p95", "limit": 170}, scaled(1.05), scaled(1.5), "over the 5% that a p95 of 170 allows"),
    ({"statistic": "p5", "at_least": 60}, scaled(0.95), scaled(0.6), "rate of z below 60"),
    ({"statistic": "mean", "at_least": 90}, scaled(0.95), scaled(0.7), "under its floor of 90"),
    ({"at_least": 0.95}, flag(0.99, 0.99), flag(0.99, 0.7), "under its floor of 95.0%"),
    ({"below": 70, "limit": 0.1}, scaled(1), scaled(0.7), "rate of z below 70"),
    ({"statistic": "mean", "worse_by": 0.1}, scaled(1.03), scaled(1.4), "more than 10% worse than its control's"),
    ({"statistic": "p90", "worse_by": 0.2}, scaled(1.03), scaled(2), "more than 20% worse than its control's"),
    ({"statistic": "mean", "worse_by": 0.1, "goal": "maximize"}, scaled(2), scaled(0.6), "more than 10% worse"),
    ({"statistic": "mean", "worse_by": 0.1, "limit": 500}, scaled(1), scaled(1.4), "more than 10% worse"),
    ({"statistic": "mean", "worse_by": 0.9, "limit": 120}, scaled(1), scaled(1.5), "over its limit of 120"),
    ({"statistic": "mean", "worse_by": 0.1, "at_least": 1}, scaled(1), scaled(0.6), "more than 10% worse"),
    ({"worse_by": 0.5}, flag(0.2, 0.2), flag(0.2, 0.9), "more than 50% worse"),
]


@pytest.mark.parametrize("rollout", [SPLIT, WHOLE])
@pytest.mark.parametrize(("keys", "within", "beyond", "reason"), CASES, ids=[str(case[0]) for case in CASES])
def test_a_candidate_within_the_bound_is_promoted_and_one_beyond_it_is_aborted(keys, within, beyond, reason, rollout):
    kept, broken = (guarded({"metric": "z"} | keys, z, rollout) for z in (within, beyond))

    assert kept.result.promoted, kept.result.verdict.reason
    (trial,) = broken.result.trials
    assert (trial.status, trial.code) == ("aborted", "guardrail")
    assert reason in trial.reason
    assert trial.samples <= 300
    assert (kept.mismatch(), broken.mismatch(page=7)) == (None, None)


def test_a_faster_typical_request_with_a_far_worse_tail_is_not_promoted():
    def run(name, *guardrails):
        noise = np.random.default_rng(0)
        sizes = {"sampling": {"samples": 1000}, "promotion": {"samples": 1000}}
        tuned = listing(FAST_WITH_A_TAIL, name=name, guardrails=guardrails, rollout={"steps": [0.5]}, **sizes)
        result = adaptor.run(tuned, lambda c: {"y": latency(c["x"], noise)})
        assert audit(tuned).ok
        return result

    assert run("unguarded").promoted
    result = run("guarded", {"metric": "y", "statistic": "p99", "worse_by": 0.1})
    assert not result.promoted
    assert result.trials[0].guardrails["y p99"] == pytest.approx(60, rel=0.2)


@pytest.mark.parametrize(
    ("keys", "samples", "words"),
    [
        ({"statistic": "mean", "worse_by": 0.05}, 40, "too few to show that it is at most 5% worse"),
        ({"statistic": "p99", "worse_by": 0.5}, 200, "needs 1,000 events of each arm"),
        ({"statistic": "p99", "limit": 1000}, 200, "too few to show that it is within the 1%"),
    ],
)
def test_a_promotion_needs_the_bound_to_be_shown(keys, samples, words):
    verdict = guarded({"metric": "z"} | keys, scaled(1), samples=samples, seed=1).result.verdict
    assert (verdict.better, verdict.code) == (False, "guardrail")
    assert words in verdict.reason


@pytest.mark.parametrize(("samples", "rate", "promoted"), [(100, 0, False), (400, 0, True), (400, 0.01, False)])
def test_beside_a_control_without_errors_only_enough_events_without_any_pass(samples, rate, promoted):
    result = guarded({"metric": "z", "worse_by": 0.1}, flag(0, rate), samples=samples).result
    assert result.promoted == promoted
    assert any("cannot be tested. The rate is below" in each for each in result.verdict.warnings) == promoted


@pytest.mark.parametrize("rollout", [SPLIT, WHOLE])
def test_drift_of_the_whole_system_does_not_break_a_relative_guardrail(rollout):
    def drifting(is_candidate, noise, position):
        return (100 + position / 20) * noise.lognormal(0, 0.05) * (1.05 if is_candidate else 1)

    assert guarded(RELATIVE, drifting, rollout).result.promoted
    limited = guarded({"metric": "z", "statistic": "mean", "limit": 120}, drifting, WHOLE)
    assert limited.result.trials[0].status == "aborted"


@pytest.mark.parametrize("rollout", [SPLIT, WHOLE])
@pytest.mark.parametrize(("factor", "status"), [(1, "completed"), (3, "aborted")])
def test_a_baseline_far_beyond_a_percentiles_limit_does_not_excuse_a_worse_candidate(factor, status, rollout):
    result = guarded({"metric": "z", "statistic": "p95", "limit": 20}, scaled(factor), rollout).result
    assert (result.trials[0].status, result.promoted) == (status, factor == 1)


def test_beyond_a_percentiles_limit_the_tolerance_does_not_excuse_a_significant_rise():
    run = guarded({"metric": "z", "statistic": "p95", "limit": 20}, scaled(1.08), sampling={"samples": 3})
    assert not run.result.promoted
    assert "worse than" in run.result.verdict.reason


@pytest.mark.parametrize(("slow_share", "promoted"), [(0.002, True), (0.03, False)])
def test_a_limit_on_histograms_weighs_each_window_by_its_requests(slow_share, promoted):
    """Only every tenth window is busy, and only that has slow requests."""

    def histogram(is_candidate, noise, position):
        requests = 50_000 if noise.random() < 0.1 else 100
        slow = int(requests * (slow_share if is_candidate else 0.002))
        return {"10": requests // 2, "100": requests - slow, "1000": requests, "+Inf": requests}

    sampling = {"samples": 5, "histograms": ["z"]}
    run = guarded({"metric": "z", "statistic": "p99", "limit": 100}, histogram, samples=100, sampling=sampling)
    assert run.result.promoted == promoted
    assert run.mismatch() is None


@pytest.mark.parametrize(
    ("statistic", "values", "promoted", "words"),
    [
        ("p50", lambda worse, noise: round(noise.lognormal(1.0, 0.15) * (1.2 if worse else 1)), False, "between them"),
        ("p50", lambda worse, noise: round(noise.lognormal(1.0, 0.15)), True, "Report a finer unit"),
        ("p95", lambda worse, noise: 1000 if noise.random() < (0.4 if worse else 0.1) else 9, False, "like a cap"),
        ("p95", lambda worse, noise: 1000 if noise.random() < 0.1 else 9, True, "like a cap"),
    ],
)
def test_rounding_or_a_cap_does_not_hide_a_worse_percentile(statistic, values, promoted, words):
    keys = {"metric": "z", "statistic": statistic, "worse_by": 0.1}
    run = guarded(keys, lambda worse, noise, _: values(worse, noise), sampling={"samples": 3})
    verdict = run.result.verdict
    assert run.result.promoted == promoted
    assert words in (" ".join(verdict.warnings) if promoted else verdict.reason)


def test_a_large_fall_of_a_metric_whose_direction_was_assumed_is_pointed_out():
    assert "lower was taken to be better" in guarded(RELATIVE, scaled(0.5)).result.verdict.warnings[0]
    assert guarded(RELATIVE | {"goal": "minimize"}, scaled(0.5)).result.verdict.warnings == ()


def test_the_search_keeps_above_a_floor():
    noise = np.random.default_rng(0)
    tuned = study(guardrails=[{"metric": "tps", "statistic": "mean", "at_least": 500}])
    result = Batched(tuned, lambda x, _: {"y": noise.normal(x, 0.05), "tps": noise.normal(1000 * x, 20)}).run().result
    assert 0.5 < result.configuration["x"] < 0.62


@pytest.mark.parametrize(
    ("keys", "objective", "requirement"),
    [
        ({"metric": "cpu"}, {}, "at most 10% above the control"),
        ({"metric": "z"}, {}, "at most 10% above the control"),
        ({"metric": "hit_rate"}, {}, "at most 10% below the control"),
        ({"metric": "requests_per_second"}, {}, "at most 10% below the control"),
        ({"metric": "tps"}, {}, "at most 10% below the control"),
        ({"metric": "tps", "goal": "minimize"}, {}, "at most 10% above the control"),
        ({"metric": "y"}, {"goal": "maximize"}, "at most 10% below the control"),
        ({"metric": "cpu", "at_least": 2}, {}, "at least 2, and at most 10% below the control"),
    ],
)
def test_which_way_is_worse(keys, objective, requirement):
    tuned = study(objective={"metric": "y"} | objective, guardrails=[RELATIVE | keys])
    assert tuned.guardrails[0].requirement == requirement
    assert bool(tuned.cautions) == (len(keys) == 1 and keys["metric"] not in ("cpu", "y"))


@pytest.mark.parametrize(
    ("keys", "tables", "message"),
    [
        ({}, {}, "add limit, at_least or worse_by"),
        ({"limit": 0.2, "at_least": 0.1}, {}, "for a range, write two guardrails"),
        ({"worse_by": 10}, {}, "write 10% as 0.1"),
        ({"at_least": 99}, {}, "write 99% as 0.99"),
        ({"limit": 0.1, "goal": "maximize"}, {}, "contradicts limit"),
        ({"limit": 0.1, "above": 3, "below": 1}, {}, "either above or below"),
        ({"limit": 9, "below": 1, "statistic": "p95"}, {}, "make a rate"),
        ({"worse_by": 0.1}, {"rollout": {"steps": [0.5, 1.0]}}, "needs a control at every step"),
        ({"worse_by": 0.1}, {"rollout": WHOLE | {"holdback": 0.1}}, "holdback needs traffic that can be split"),
    ],
)
def test_a_wrong_guardrail_is_refused_with_its_cause(keys, tables, message):
    with pytest.raises(adaptor.InputError, match=message):
        study(guardrails=[{"metric": "z"} | keys], **tables)
