import numpy as np
import pytest
from scipy import stats

from adaptor.stats.inference import guardrails
from adaptor.stats.inference.sequential import alarm_hits, look_counts, mean_level, rate_level
from adaptor.stats.running import RunningSummary, Summaries
from adaptor.stats.summary import Summary


def rate(hits, count):
    return Summaries.of(Summary.of(np.arange(count) < hits))


@pytest.mark.parametrize(("hits", "count"), [(0, 10), (3, 10), (10, 10), (640, 5000)])
def test_rate_tests_are_scipys(hits, count):
    binomial = stats.binomtest(hits, count, 0.12, alternative="greater")
    fisher = stats.fisher_exact([[hits, count - hits], [20, 180]], alternative="greater")

    assert guardrails.rate_over_limit(rate(hits, count), 0.12) == pytest.approx([binomial.pvalue])
    assert guardrails.rate_over_baseline(rate(hits, count), rate(20, 200)) == pytest.approx([fisher.pvalue])


def test_mean_tests_are_scipys():
    first, second = np.random.default_rng(0).normal(1, [[1], [2]], (2, 30))
    ours, theirs = Summaries.of(Summary.of(first)), Summaries.of(Summary.of(second))

    one = stats.ttest_1samp(first, 0.7, alternative="greater")
    two = stats.ttest_ind(first, second, equal_var=False, alternative="greater")
    assert guardrails.mean_over_limit(ours, 0.7) == pytest.approx([one.pvalue])
    assert guardrails.mean_over_baseline(ours, theirs) == pytest.approx([two.pvalue])


@pytest.mark.parametrize(("limit", "events"), [(0.12, 5000), (0.01, 1000), (0.5, 205), (0.12, 100_000)])
def test_calibrated_looks_abort_at_the_rate_alpha(limit, events):
    counts = look_counts(events)
    boundary = alarm_hits(counts, limit, rate_level(limit, events, 0.05))
    hits = np.random.default_rng(0).binomial(np.diff(counts, prepend=0), limit, (3000, len(counts))).cumsum(axis=1)

    assert 0.035 < (hits >= boundary).any(axis=1).mean() < 0.06


def test_published_rule_aborts_over_a_third_of_trials_at_the_limit():
    noise, counts = np.random.default_rng(0), look_counts(5000)
    trials = [RunningSummary().ahead(1.0 * (noise.random(5000) < 0.12), counts) for _ in range(1500)]

    aborted = [(guardrails.projected_rate_over_limit(trial, 0.12) <= 0.05).any() for trial in trials]
    assert np.mean(aborted) == pytest.approx(0.37, abs=0.03)


def test_calibrated_t_test_aborts_at_the_rate_alpha():
    noise, counts = np.random.default_rng(0), look_counts(500)
    trials = [RunningSummary().ahead(noise.normal(size=500), counts) for _ in range(5000)]

    aborted = [(guardrails.mean_over_limit(trial, 0) <= mean_level(500, 0.05)).any() for trial in trials]
    assert 0.035 < np.mean(aborted) < 0.057
