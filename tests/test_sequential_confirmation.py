"""A confirmation that is sized for the search's gain, and stops as soon as its result is clear."""

import json

import numpy as np
import pytest
from scipy import stats

import adaptor
from adaptor.stats.inference.group_sequential import nominal_levels
from goal_systems import BASELINE, Batched
from systems import X, audit, listing, stored

SPLIT, WHOLE = {"steps": [0.5]}, {"steps": [1.0]}
SIZED = {"sampling": {"samples": 1000}, "promotion": {"sequential": True}}


def confirmed(gain, rollout=SPLIT, seed=0, event=lambda *_: {}, **tables):
    noise = np.random.default_rng(seed)

    def system(x, _):
        return {"y": noise.normal(10 - gain * (x != BASELINE))} | event(x != BASELINE, noise)

    return Batched(listing(0.1, rollout=rollout, seed=seed, **SIZED | tables), system, batch=500, seed=seed).run()


@pytest.mark.parametrize("fractions", [(1.0,), (0.5, 1.0), (0.1, 0.2, 0.45, 1.0)])
@pytest.mark.parametrize("alpha", [0.05, 0.005])
def test_all_looks_together_keep_alpha(fractions, alpha):
    bounds = stats.norm.isf(nominal_levels(fractions, alpha))
    correlations = np.sqrt(np.minimum.outer(fractions, fractions) / np.maximum.outer(fractions, fractions))
    crossed = 1 - stats.multivariate_normal(cov=correlations, seed=0, abseps=1e-7).cdf(bounds)
    assert 0.93 * alpha < crossed <= alpha * 1.001


@pytest.mark.parametrize(
    ("tables", "is_sequential"),
    [
        ({}, True),
        ({"search": {"budget": 5}}, True),
        ({"sampling": {"samples": 5000}}, False),
        ({"promotion": {"samples": 5000}}, False),
        ({"promotion": {"min_seconds": 60, "sequential": True}}, False),
        ({"target": {"type": "replay"}}, False),
        ({"target": {"type": "command"}}, False),
    ],
)
def test_it_is_the_default_only_where_no_size_is_given(tables, is_sequential):
    tuned = adaptor.Study(name="test", parameters={"x": X}, objective={"metric": "y"}, **tables)
    assert tuned.confirms_sequentially == is_sequential


@pytest.mark.parametrize(("rollout", "events"), [(SPLIT, 200), (WHOLE, 267)])
def test_a_large_gain_is_promoted_at_the_first_look(rollout, events):
    run = confirmed(1.0, rollout)

    assert run.result.promoted
    assert run.result.trials[-1].samples == pytest.approx(events, rel=0.2)
    assert "This was look 1 of up to" in run.result.verdict.reason
    assert run.mismatch(page=77) is None


@pytest.mark.parametrize("rollout", [SPLIT, WHOLE])
def test_a_small_gain_gets_more_events_than_a_fixed_test_would(rollout):
    """1,000 events an arm find this gain 56% of the time."""
    runs = [
        confirmed(
            0.08, rollout | {"stop_worse": False}, seed, guardrails=[{"metric": "y", "statistic": "mean", "limit": 99}]
        )
        for seed in range(12)
    ]

    assert sum(run.result.promoted for run in runs) >= 10
    assert max(run.of_kind("trial_started")[-1].samples for run in runs) == 5000
    assert runs[0].mismatch() is None


def test_no_gain_is_mostly_given_up_early():
    promotion = {"sequential": True, "samples": 2000}
    results = [confirmed(0, seed=seed, promotion=promotion, sampling={"samples": 10}).result for seed in range(30)]

    assert sum(each.promoted for each in results) <= 3
    assert np.median([each.trials[-1].samples for each in results]) < 1600


def test_it_goes_on_until_the_guardrails_are_shown_to_hold():
    guardrails = [{"metric": "bad", "limit": 0.005}]
    result = confirmed(1.0, guardrails=guardrails, event=lambda *_: {"bad": False}).result

    assert result.promoted
    # Without any case, a rate below 0.5% takes 598 events at a level of 5%, and a look has a lower level.
    assert result.trials[-1].samples > 598


def test_lost_events_end_it_at_once():
    def event(is_candidate, noise):
        return {"y": None} if is_candidate and noise.random() < 0.2 else {}

    result = confirmed(1.0, event=event).result
    assert (result.promoted, result.verdict.code) == (False, "differential_attrition")
    assert result.trials[-1].samples < 300


def test_a_round_from_before_the_default_resumes_with_a_fixed_test():
    def run(events):
        tables = {"sampling": {}, "promotion": {}, "rollout": SPLIT, "limits": {"events": events}}
        return adaptor.run(tuned := listing(0.1, **tables), lambda c: {"y": noise.normal(c["x"])}), tuned

    noise = np.random.default_rng(0)
    run(100)
    ((text,),) = stored("SELECT entry FROM journal WHERE number = 0")
    assert json.loads(text)["definition"]["promotion"]["sequential"]
    stored("UPDATE journal SET entry = json_remove(entry, '$.definition.promotion.sequential') WHERE number = 0")
    result, tuned = run(50_000)

    assert (len(result.trials), result.promoted) == (2, True)
    assert result.trials[-1].samples >= 5000
    assert audit(tuned).ok
