import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.power import TTestIndPower

from adaptor.stats.inference.comparison import t_test
from adaptor.stats.running import RunningSummary
from adaptor.stats.summary import Summary


@given(st.integers(0, 999), st.integers(2, 200), st.integers(2, 200), st.booleans(), st.sampled_from([1, -1]))
def test_t_test_is_scipys(seed, first, second, pooled, sign):
    noise = np.random.default_rng(seed)
    baseline, candidate = noise.normal(0, 1, first), noise.normal(0.2, 3, second)
    found = t_test(Summary.of(baseline), Summary.of(candidate), sign, 0.05, pooled)

    one_tailed = stats.ttest_ind(candidate, baseline, equal_var=pooled, alternative="less" if sign > 0 else "greater")
    assert found.p == pytest.approx(one_tailed.pvalue, rel=1e-9)
    assert found.interval == pytest.approx(
        stats.ttest_ind(candidate, baseline, equal_var=pooled).confidence_interval(0.9)
    )


def test_power_is_statsmodels():
    found = t_test(Summary(40, 0.0, 39.0), Summary(60, -0.5, 59.0), 1, 0.05, pooled=True)

    assert found.cohens_d == pytest.approx(-0.5)
    assert found.power == pytest.approx(TTestIndPower().power(-0.5, 40, 0.05, 1.5, alternative="smaller"))


@pytest.mark.parametrize(("gap", "power"), [(-50.0, 1), (50.0, 0)])
def test_power_far_out_in_the_tails(gap, power):
    assert t_test(Summary(5000, 0.0, 5e3), Summary(5000, gap, 5e3), 1, 0.05).power == pytest.approx(power)


@given(st.integers(0, 500))
def test_summaries_keep_their_digits_beside_a_large_mean(cut):
    values = 1e9 + np.random.default_rng(0).normal(size=500)
    running = RunningSummary()
    running.add(values[:cut])
    running.add(values[cut:])

    for summary in (running.summary, Summary.of(values[:cut]) + Summary.of(values[cut:])):
        assert summary.variance == pytest.approx(np.var(values - 1e9, ddof=1), rel=1e-7)
