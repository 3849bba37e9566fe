"""The ANOVA's numbers, against statsmodels and against least squares by brute force."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm

from adaptor.stats.anova.table import anova, log_p
from adaptor.stats.designs.factorial import fractional_factorial, full_factorial, plackett_burman
from adaptor.stats.summary import Summary


def events(design, counts, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.repeat(design, counts, axis=0).astype(int)
    frame = pd.DataFrame(rows, columns=list("abcdefghijk")[: rows.shape[1]])
    return frame.assign(y=rng.normal(rows[:, 0] + 0.5 * rows[:, 0] * rows[:, -1]))


def analyze(frame):
    factors = list(frame.columns[:-1])
    return anova(factors, {key: Summary.of(group) for key, group in frame.groupby(factors)["y"]})


def assert_equals_statsmodels(result, frame):
    terms = {":".join(f"C({name}, Sum)" for name in each.factors): each for each in result.effects}
    table = anova_lm(ols("y ~ " + " + ".join(sorted(terms, key=len)), frame).fit(), typ=2)
    table.index = [":".join(sorted(name.split(":"))) for name in table.index]
    for name, effect in terms.items():
        expected = table.loc[name, ["df", "sum_sq", "F", "PR(>F)"]].tolist()
        assert [effect.df, effect.sum_of_squares, effect.F, effect.p] == pytest.approx(expected, rel=1e-8)
    expected = table.loc["Residual", ["df", "sum_sq"]].tolist()
    assert [result.residual_df, result.residual_squares] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("levels", [[4], [2, 3], [3, 2, 4], [2] * 7])
@pytest.mark.parametrize("balanced", [True, False])
def test_full_designs_equal_statsmodels(levels, balanced):
    design = full_factorial(levels)
    frame = events(design, 3 if balanced else np.random.default_rng(1).integers(1, 9, len(design)))
    result = analyze(frame)
    assert len(result.effects) == 2 ** len(levels) - 1
    assert result.notes == ()
    assert_equals_statsmodels(result, frame)


def test_cells_cut_short_equal_statsmodels():
    frame = events(full_factorial([2, 2, 2]), [5000, 1, 5000, 10, 5000, 5000, 2, 5000])
    assert_equals_statsmodels(analyze(frame), frame)


@pytest.mark.parametrize(
    ("levels", "order", "error_df"), [([3, 4], 1, 6), ([2] * 3, 2, 1), ([2] * 4, 2, 5), ([2] * 5, 3, 6)]
)
def test_one_row_a_cell_pools_the_highest_orders(levels, order, error_df):
    frame = events(full_factorial(levels), 1)
    result = analyze(frame)
    assert max(len(effect.factors) for effect in result.effects) == order
    assert result.residual_df == error_df
    assert any("pooled" in note for note in result.notes)
    assert_equals_statsmodels(result, frame)


@pytest.mark.parametrize("design", [fractional_factorial(6, 16), plackett_burman(8), plackett_burman(11)])
def test_unbalanced_fractions_equal_statsmodels(design):
    frame = events(design, np.random.default_rng(2).integers(2, 9, len(design)))
    result = analyze(frame)
    if design.shape[1] == 6:
        # statsmodels would add columns for the margins that are present only as aliases.
        assert_equals_brute_force(result, frame)
    else:
        assert_equals_statsmodels(result, frame)


def fit(frame, terms):
    coded = {}
    for name in frame.columns[:-1]:
        dummies = pd.get_dummies(frame[name]).to_numpy(float).T
        coded[name] = dummies[1:] - dummies[0]
    columns = [np.prod(parts, axis=0) for term in terms for parts in product(*map(coded.get, term))]
    matrix = np.column_stack([np.ones(len(frame)), *columns])
    solution, _, rank, _ = np.linalg.lstsq(matrix, frame["y"], rcond=1e-10)
    return rank, ((frame["y"] - matrix @ solution) ** 2).sum()


def assert_equals_brute_force(result, frame):
    terms = [effect.factors for effect in result.effects]
    rank, squares = fit(frame, terms)
    assert result.residual_df == len(frame) - rank
    assert result.residual_squares == pytest.approx(squares, abs=1e-9)
    for effect in result.effects:
        others = [term for term in terms if not set(effect.factors) <= set(term)]
        (small, before), (large, after) = fit(frame, others), fit(frame, [*others, effect.factors])
        if large == small:
            assert (len(effect.factors), effect.F) == (1, None)
        else:
            assert effect.df == large - small
            assert effect.sum_of_squares == pytest.approx(before - after, abs=1e-8)


@pytest.mark.parametrize("seed", range(40))
def test_sparse_tables_equal_nested_least_squares(seed):
    rng = np.random.default_rng(seed)
    grid = full_factorial(rng.integers(2, 5, rng.integers(2, 5)).tolist())
    design = rng.permutation(grid)[: rng.integers(2, len(grid))]
    frame = events(design, rng.integers(1, rng.integers(2, 6), len(design)), seed)
    assert_equals_brute_force(analyze(frame), frame)


def test_an_empty_cell_costs_the_interaction_a_degree_of_freedom():
    result = analyze(events(full_factorial([3, 4])[1:], 3))
    assert {effect.factors: effect.df for effect in result.effects} == {("a",): 2, ("b",): 3, ("a", "b"): 5}


def test_omega_squared_is_classical_and_never_negative():
    frame = events(full_factorial([2, 2, 2]), 6)
    result = analyze(frame)
    error, total = result.residual_squares / result.residual_df, Summary.of(frame["y"]).squares
    raw = np.array([(each.sum_of_squares - each.df * error) / (total + error) for each in result.effects])
    assert raw.min() < 0 < raw.max()
    assert [each.omega_squared for each in result.effects] == pytest.approx(raw.clip(0))


def test_effects_stay_ranked_when_p_underflows():
    cells = {(a, b, c): Summary(10**5, a + 3 * b + 2 * c, 1e5) for a, b, c in product((0, 1), repeat=3)}
    effects = anova("abc", cells).effects
    assert [(effect.factors, effect.p) for effect in effects[:3]] == [((name,), 0) for name in "bca"]


@pytest.mark.parametrize(("df", "residual_df"), list(combinations([1, 7, 300, 10**6], 2)))
def test_log_p_is_continuous_where_its_formula_changes(df, residual_df):
    ratios = np.geomspace(1, 1e90, 200_000)
    p = special.fdtrc(df, residual_df, ratios)
    first = np.argmax(p < 1e-290)
    assert log_p(ratios[first], df, residual_df) == pytest.approx(np.log(p[first]), abs=0.01)
