"""Percentiles, ratios and their errors, against numpy, scipy and closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

from adaptor.errors import InputError
from adaptor.stats.estimation.distribution import distribution_of
from adaptor.stats.estimation.histogram import Histogram
from adaptor.stats.estimation.statistic import Observations
from adaptor.stats.estimation.streaming import EXACT_VALUES, RELATIVE_ACCURACY, StreamingStatistic
from adaptor.stats.inference.guardrails import ratio_p
from adaptor.study.formulas import field_statistic, formula_statistic


def observed(**columns):
    return Observations(len(next(iter(columns.values()))), {name: np.asarray(each) for name, each in columns.items()})


def error_of(summary):
    return math.sqrt(summary.variance / summary.count)


@pytest.mark.parametrize("percent", [1, 50, 95, 99, 99.9])
def test_a_percentile_is_numpys_and_its_error_is_the_asymptotic_one(percent):
    values, p = np.random.default_rng(0).lognormal(size=400_000), percent / 100
    summary = field_statistic("y", f"p{percent}").summary(observed(y=values), {})

    assert summary.mean == pytest.approx(np.percentile(values, percent), rel=1e-12)
    density = stats.lognorm(1).pdf(stats.lognorm(1).ppf(p))
    assert error_of(summary) == pytest.approx(math.sqrt(p * (1 - p) / len(values)) / density, rel=0.2)


def test_a_ratio_of_sums_has_the_error_of_scipys_bootstrap():
    noise = np.random.default_rng(1)
    cpu = noise.lognormal(size=4000)
    requests = noise.poisson(3 * np.sqrt(cpu)).astype(float)
    summary = formula_statistic("sum(requests) / sum(cpu)", []).summary(observed(requests=requests, cpu=cpu), {})

    assert summary.mean == pytest.approx(requests.sum() / cpu.sum())
    assert np.mean(requests / cpu) > 1.5 * summary.mean
    resampled = stats.bootstrap(
        (requests, cpu),
        lambda a, b, axis: a.sum(axis) / b.sum(axis),
        paired=True,
        method="basic",
        n_resamples=2000,
        rng=0,
    )
    assert error_of(summary) == pytest.approx(resampled.standard_error, rel=0.06)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("mean(a) + 0.5 * heap-mb", 2.5 + 32),
        ("sum(a) / count()", 2.5),
        ("(sum(a) - count) / sum('b c')", 0.75),
        ("count(a) / seconds", 2),
        ("-p50(a) ** 2", -6.25),
        ("max(p50(a) - 3, 0) + sqrt(abs(-heap-mb)) + log(exp(1))", 9),
        ('mean(a) * (1 + (gc == "g1"))', 5),
        ("sum(a) ** 2 / (count * sum(a))", 2.5),
    ],
)
def test_formulas_follow_the_rules_of_arithmetic(formula, expected):
    events = observed(a=[1.0, 2, 3, 4], adaptor_seconds=[0.5] * 4, **{"b c": [2.0] * 4})
    statistic = formula_statistic(formula, ["heap-mb", "gc"])
    assert statistic.summary(events, {"heap-mb": 64, "gc": "g1"}).mean == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("__import__('os').system('true')", "unknown function '__import__'"),
        ("mean(a).real", "where it cannot stand"),
        ("latency", r"needs an aggregate, as in mean\(latency\)"),
        ("sum(a)", "grows with the number of events"),
        ("sum(a) + mean(b)", "mixes a total"),
        ("log(count)", "mixes a total"),
        ("p100(a)", "not a percentile"),
        ("mean(a) > 3", "compares an aggregate"),
        ("mean(a * b)", "the name of one field"),
        ("1 + 2", "depends on no field"),
        ("mean(a) /", "unfinished"),
        ("(" * 50 + "mean(a)" + ")" * 50, "nested more than"),
        ("mean(a)" + "*2" * 100, "nested more than"),
        ("-" * 3000 + "mean(a)", "nested more than"),
        ("mean(a)" + " + 1" * 1000, "longer than"),
        ("mean(a) * 1e999", "too large"),
    ],
)
def test_a_wrong_formula_names_its_fault(formula, cause):
    with pytest.raises(InputError, match=cause):
        formula_statistic(formula, ["x"])


@pytest.mark.parametrize("formula", ["sum(a) / sum(b)", "log(mean(b))", "mean(a) * 9 ** 9 ** 9", "sqrt(-mean(a))"])
def test_an_undefined_formula_has_no_value(formula):
    assert formula_statistic(formula, []).summary(observed(a=[1.0, 2.0], b=[0.0, 0.0]), {}).count == 0


@pytest.mark.parametrize("size", [1000, 3 * EXACT_VALUES + 17])
def test_a_stream_gives_one_percentile_however_it_is_cut(size):
    values = np.random.default_rng(2).standard_t(3, size) * np.random.default_rng(3).integers(0, 9, size)
    found = set()
    for batch in (size, 977):
        running = StreamingStatistic(formula_statistic("p99(y) - p10(y)", []))
        for start in range(0, size, batch):
            running.add(observed(y=values[start : start + batch]))
            running.value({}) if start % 50 == 0 else None
        found.add(running.value({}))
    (value,) = found
    tolerance = 1e-12 if size <= EXACT_VALUES else 1.5 * RELATIVE_ACCURACY
    assert value == pytest.approx(np.percentile(values, 99) - np.percentile(values, 10), rel=tolerance)


def test_histograms_are_merged_by_their_counts():
    quiet, busy = {"1": 10, "2": 10, "4": 10, "+Inf": 10}, {"1": 100, "2": 590, "4": 985, "+Inf": 990}
    merged = distribution_of(np.array([Histogram.parse(quiet), Histogram.parse(busy)]))
    reference = stats.rv_histogram(([110, 490, 395], [0, 1, 2, 4]), density=False)

    assert merged.quantiles([0.05, 0.5, 0.99]) == pytest.approx(reference.ppf(np.array([0.05, 0.5, 0.99]) / 0.995))
    assert merged.exceedances(3).mean() == pytest.approx((395 / 2 + 5) / 1000)
    assert (merged.is_bounded_at(0.99), merged.is_bounded_at(0.999), merged.quantile(0.999)) == (True, False, 4)


@pytest.mark.parametrize(
    ("histogram", "cause"),
    [
        (3.5, "is not a histogram"),
        ({"1": 5, "2": 9}, r"no bucket \"\+Inf\""),
        ({"1": 5, "+Inf": 4}, "not cumulative"),
        ({"1": 0, "+Inf": 0}, "without observations"),
        ({"fast": 1, "+Inf": 4}, "not usable"),
        ({"nan": 1, "+Inf": 4}, "not usable"),
        ({"1": "3", "+Inf": 4}, "not usable"),
        ({"1": 1, "1.0": 2, "+Inf": 4}, "not usable"),
    ],
)
def test_a_wrong_histogram_names_its_fault(histogram, cause):
    with pytest.raises(ValueError, match=cause):
        Histogram.parse(histogram)


@pytest.mark.parametrize(
    "table", [(3, 10, 0, 90), (12, 40, 5, 45), (30, 30, 25, 30), (9, 5000, 1, 5000), (60, 60, 0, 5)]
)
def test_the_test_of_a_ratio_of_rates_is_fishers_at_the_ratio_one(table):
    hits, count, other_hits, other_count = table
    exact = stats.fisher_exact([[hits, count - hits], [other_hits, other_count - other_hits]], "greater").pvalue
    assert ratio_p((hits, count), (other_hits, other_count), 1.0) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(("rate", "ratio"), [(0.01, 1.5), (0.3, 1.1), (0.9, 1.1), (0.999, 0.99)])
def test_the_test_of_a_ratio_of_rates_holds_its_level_exactly(rate, ratio):
    """It sums the binomial probabilities of all the tables that it rejects."""
    first, second = stats.binom(20, ratio * rate).pmf(range(21)), stats.binom(60, rate).pmf(range(61))
    likely = [(a, b) for a in range(21) for b in range(61) if first[a] * second[b] > 1e-7]
    assert sum(first[a] * second[b] for a, b in likely if ratio_p((a, 20), (b, 60), ratio) <= 0.05) <= 0.05
