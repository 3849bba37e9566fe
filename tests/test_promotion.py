import math

import numpy as np
import pytest
from scipy import stats

import adaptor
from systems import System, X, listing


def confirmation_arms(result, system):
    last = result.trials[-1]
    fresh = list(zip(system.xs(), system.events, strict=True))[-(last.samples + last.control_samples) :]
    return [np.array([event["y"] for x, event in fresh if (x == 0.9) == control]) for control in (True, False)]


@pytest.mark.parametrize(
    ("test", "reference"),
    [
        ("welch", lambda a, b: stats.ttest_ind(b, a, equal_var=False, alternative="less")),
        ("pooled", lambda a, b: stats.ttest_ind(b, a, alternative="less")),
        ("mannwhitney", lambda a, b: stats.mannwhitneyu(b, a, alternative="less")),
    ],
)
def test_verdict_is_scipys_on_fresh_events_alone(test, reference):
    system = System(mean=lambda c: 5 + c["x"], noise=1)
    tuned = listing(0.5, objective={"metric": "y", "transform": "log"}, promotion={"samples": 300, "test": test})
    result = adaptor.run(tuned, system)

    control, candidate = confirmation_arms(result, system)
    assert min(len(control), len(candidate)) == 300
    assert result.verdict.p == pytest.approx(reference(np.log(control), np.log(candidate)).pvalue, rel=1e-8)
    assert result.verdict.difference == pytest.approx(np.log(candidate).mean() - np.log(control).mean())
    assert result.trials[-1].mean == pytest.approx(candidate.mean())
    assert (result.promoted, result.configuration) == (True, {"x": 0.5})


def test_maximize():
    result = adaptor.run(listing(0.1, 1.0, objective={"metric": "y", "goal": "maximize"}), System())

    assert result.configuration == {"x": 1.0}
    assert result.verdict.difference > 0


def test_worse_candidate_is_not_promoted():
    result = adaptor.run(listing(1.0), System())

    assert (result.best, result.promoted, result.configuration) == ({"x": 1.0}, False, {"x": 0.9})
    assert result.verdict.p > 0.5


def test_significant_but_too_small_a_gain_is_not_promoted():
    result = adaptor.run(listing(0.8, promotion={"samples": 200, "min_effect": 0.2}), System())

    assert result.verdict.p < 0.001
    assert not result.promoted
    assert "min_effect" in result.verdict.reason


def test_constant_metric_is_inconclusive():
    result = adaptor.run(listing(0.1), lambda _: {"y": 0.1 + math.pi})

    assert (result.promoted, result.verdict.p) == (False, None)


@pytest.mark.parametrize("steps", [[0.5], [1.0]])
def test_luckiest_of_equal_candidates_is_seldom_promoted(steps):
    system = System(mean=lambda _: 0, noise=1)
    tables = {"sampling": {"samples": 10}, "promotion": {"samples": 60}, "rollout": {"steps": steps}}
    runs = [adaptor.run(listing(0.1, 0.2, 0.3, name=f"s{n}", seed=n, **tables), system) for n in range(100)]

    assert sum(result.promoted for result in runs) <= 10


def test_later_run_keeps_the_promotion_and_tries_nothing():
    first = adaptor.run(listing(0.1), System())
    system = System()

    assert adaptor.run(listing(0.1), system) == first
    assert system.calls == []


def test_next_search_starts_from_the_promoted_baseline():
    adaptor.run(listing(0.3), System())
    system = System()
    result = adaptor.run(listing(0.6), system)

    assert set(system.xs()) == {0.3, 0.6}
    assert (result.promoted, result.configuration) == (False, {"x": 0.3})


def test_new_baseline_in_the_file_overrules_a_promotion():
    adaptor.run(listing(0.3), System())
    result = adaptor.run(listing(0.6, parameters={"x": X | {"baseline": 0.5}}), System())

    assert result.configuration == {"x": 0.5}


def test_promotion_outside_a_narrowed_range_is_refused():
    adaptor.run(listing(0.3), System())

    with pytest.raises(adaptor.InputError, match=r"x = 0.3\) lies outside"):
        adaptor.run(listing(0.6, parameters={"x": X | {"low": 0.5}}), System())
