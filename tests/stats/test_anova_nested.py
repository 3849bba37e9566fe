"""A nested factor, against least squares on the raw events."""

from collections import defaultdict

import numpy as np
import pytest
import statsmodels.api as sm

from adaptor.stats.anova.table import anova
from adaptor.stats.summary import Summary


def analysed(factors, rows, values):
    cells = defaultdict(list)
    for row, value in zip(rows, values, strict=True):
        cells[row].append(value)
    return anova(factors, {key: Summary.of(np.array(each)) for key, each in cells.items()})


def test_unbalanced_nested_design_matches_least_squares():
    counts = {("lru", None): 9, ("random", None): 4, ("lfu", 1): 3, ("lfu", 5): 8, ("lfu", 9): 5}
    rows = [row for row, count in counts.items() for _ in range(count)]
    values = np.random.default_rng(0).normal([3 * (policy == "lfu") + (decay == 5) for policy, decay in rows])
    result = analysed(["policy", "decay"], rows, values)

    parent = np.array([[policy == each for each in ("lru", "random", "lfu")] for policy, _ in rows], dtype=float)
    child = np.array([[decay == each for each in (5, 9)] for _, decay in rows], dtype=float)
    full, reduced = sm.OLS(values, np.hstack([parent, child])).fit(), sm.OLS(values, parent).fit()
    policy, decay = result.effects
    assert (policy.factors, policy.df, policy.sum_of_squares) == (("policy",), 2, pytest.approx(reduced.ess))
    assert (decay.F, decay.p, decay.df) == pytest.approx(full.compare_f_test(reduced))
    assert dict(result.level_means["decay"])[5] == pytest.approx(values[child[:, 0] == 1].mean())
    assert result.notes == ("Conditional, so estimated only where active: decay.",)


def test_factor_with_two_parents_gets_no_credit_for_their_interaction():
    rows = [(0, 0, None), (0, 1, None), (1, 0, None), (1, 1, "x"), (1, 1, "y"), (1, 1, "y"), (1, 1, "y")]
    result = analysed("abc", rows, [10.0 * a * b for a, b, _ in rows])

    assert {effect.factors: effect.sum_of_squares for effect in result.effects}["c",] == 0


def test_factor_that_is_active_at_one_level_or_never_is_left_out():
    result = analysed("abc", [(0, None, None), (1, 5, None)] * 2, [0.0, 1.0, 0.1, 1.1])

    assert [(effect.factors, effect.aliases) for effect in result.effects] == [(("a",), ())]
    assert result.notes == ("Left out for having only one level: b.", "Left out for never being active: c.")
