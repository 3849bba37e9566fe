"""Aliases, degenerate data, level means and limits."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from adaptor.errors import InputError
from adaptor.stats.anova.table import anova
from adaptor.stats.designs.factorial import fractional_factorial, full_factorial, plackett_burman
from adaptor.stats.summary import Summary


def analyze(design, response=lambda run: 3 * run[0], count=4, noise=0.1):
    rng = np.random.default_rng(0)
    runs = np.asarray(design).tolist()
    cells = {tuple(run): Summary.of(rng.normal(response(run), noise, count)) for run in runs}
    return anova([chr(ord("a") + position) for position in range(len(runs[0]))], cells)


def alias_sets(result):
    return {"".join(each.factors): ["".join(alias) for alias in each.aliases] for each in result.effects}


def says(result, words):
    return any(words in note for note in result.notes)


def test_a_half_fraction_reports_one_effect_for_each_alias_set():
    result = analyze([(a, b, c, a ^ b ^ c) for a, b, c in full_factorial([2, 2, 2])])
    assert alias_sets(result) == {
        "a": ["bcd"], "b": ["acd"], "c": ["abd"], "d": ["abc"], "ab": ["cd"], "ac": ["bd"], "ad": ["bc"],
    }  # fmt: skip
    assert says(result, "aliased with the mean: a:b:c:d")


@pytest.mark.parametrize("design", [fractional_factorial(7, 8), fractional_factorial(63, 64), plackett_burman(11)])
def test_saturated_designs_test_every_main_effect(design):
    result = analyze(design)
    assert len(result.effects) == design.shape[1]
    assert all(len(effect.factors) == 1 and effect.p is not None for effect in result.effects)
    assert result.effects[0].factors == ("a",)
    assert says(result, "partly aliased") == (len(design) == 12)


def test_interactions_that_cannot_be_separated_do_not_displace_main_effects():
    result = analyze(plackett_burman(8))
    assert sorted(alias_sets(result)) == list("abcdefgh")
    assert says(result, "partly aliased")


def test_a_latin_square_keeps_its_three_main_effects():
    result = analyze([(a, b, (a + b) % 4) for a, b in full_factorial([4, 4])])
    assert sorted((each.factors, each.df) for each in result.effects) == [((name,), 3) for name in "abc"]


def test_a_saturated_design_with_one_row_a_cell_is_ranked_untested():
    result = analyze(plackett_burman(11), lambda run: 5 * run[3] + 2 * run[1], count=1)
    assert list(alias_sets(result))[:2] == ["d", "b"]
    assert {(each.F, each.p, each.omega_squared) for each in result.effects} == {(None, None, None)}
    assert says(result, "No degrees of freedom")


def test_supersaturated_data_are_ranked_one_factor_at_a_time():
    design = plackett_burman(11)
    result = analyze(design[design[:, -1] == 0, :-1], lambda run: 3 * run[4])
    assert (result.effects[0].factors, result.effects[0].p) == (("e",), None)
    assert says(result, "Too few configurations were measured")


def test_a_renamed_factor_is_an_alias():
    result = analyze([(a, b, 2 - a) for a, b in full_factorial([3, 2])])
    assert alias_sets(result) == {"a": ["c"], "b": [], "ab": []}


def test_a_factor_that_another_determines_is_not_tested():
    result = analyze([(b // 2, b) for b in range(6)])
    assert [(each.factors, each.p is None) for each in result.effects] == [(("a",), True), (("b",), False)]
    assert result.effects[1].df == 3


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_a_deterministic_response_is_ranked_without_testing_rounding_errors(count, offset):
    result = analyze(full_factorial([3, 3, 3]), lambda run: offset + 0.1 * run[0] + 0.7 * run[2], count, 0)
    assert [each.factors for each in result.effects if each.sum_of_squares] == [("c",), ("a",)]
    assert {each.p for each in result.effects} == {None}
    assert result.effects[0].omega_squared == pytest.approx(0.98)
    assert says(result, "no error")


def test_a_constant_response_has_no_statistics():
    result = analyze(full_factorial([2, 3]), lambda run: 0.1, noise=0)
    assert {(e.sum_of_squares, e.F, e.p, e.omega_squared) for e in result.effects} == {(0, None, None, None)}
    assert result.level_means["a"] == ((0, 0.1), (1, 0.1))
    assert says(result, "constant")


def test_one_cell_no_factors_and_no_events():
    single = anova(["a"], {("x",): Summary.of([1, 3]), ("y",): Summary()})
    assert (single.effects, single.level_means, single.residual_df) == ((), {"a": (("x", 2.0),)}, 1)
    assert anova([], {(): Summary.of([1, 3])}).residual_squares == 2
    assert says(anova(["a"], {}), "no events")


def test_a_factor_with_one_level_is_left_out():
    result = analyze(full_factorial([2, 1, 2]))
    assert sorted(alias_sets(result)) == ["a", "ac", "c"]
    assert says(result, "only one level: b")


def test_level_means_are_not_misled_by_imbalance():
    # Most events of a = 1 have the good level of b, so its raw mean is the lower one.
    counts = {(0, 0): 10, (0, 1): 1000, (1, 0): 1000, (1, 1): 10}
    cells = {(a, b): Summary(count, a + 10 * b, count - 1) for (a, b), count in counts.items()}
    assert dict(anova("ab", cells).level_means["a"]) == pytest.approx({0: 5, 1: 6})


def test_level_means_see_a_bad_cell_that_was_cut_short():
    cells = {(a, b): Summary(5000, -0.1 * (a + b), 5000) for a in (0, 1) for b in (0, 1)}
    means = dict(anova("ab", cells | {(1, 1): Summary(10, 8, 10)}).level_means["a"])
    assert means == pytest.approx({0: -0.05, 1: 3.95}, abs=0.02)


def test_level_means_discount_one_noisy_event():
    cells = {(a, b): Summary(5000, -0.1 * (a + b), 5000) for a in (0, 1) for b in (0, 1)}
    means = dict(anova("ab", cells | {(1, 1): Summary(1, 0.6, 0)}).level_means["a"])
    assert means[1] - means[0] == pytest.approx(-0.1, abs=0.01)


def test_the_column_budget_caps_the_order():
    result = analyze(np.random.default_rng(0).integers(0, 2, (1500, 30)), count=1)
    assert len(result.effects) == 30 + 435
    assert says(result, "budget of 1,024 columns")


@pytest.mark.parametrize(
    ("factors", "cells", "message"),
    [
        (["id"], {(n,): Summary(1, n) for n in range(5000)}, "'id' has 5,000 levels.*likely an id"),
        ("ab", {(n, -n): Summary(1, n) for n in range(600)}, "need 1,199 columns"),
        ("aa", {(0, 0): Summary(1)}, "named twice"),
        ("ab", {(0,): Summary(1)}, "one level for each"),
        ("a", {(0,): Summary(1, float("nan"))}, "not finite"),
        ("a", {(0,): Summary(1, 1e200)}, "rescale"),
    ],
)
def test_bad_input_is_refused(factors, cells, message):
    with pytest.raises(InputError, match=message):
        anova(factors, cells)


KEYS = st.tuples(st.booleans(), st.integers(0, 3), st.sampled_from(["auto", 0.5, 2]), st.booleans())
SAMPLES = st.lists(st.floats(-1e90, 1e90), max_size=3).map(Summary.of)


@given(st.dictionaries(KEYS, SAMPLES, max_size=30))
def test_any_table_gives_finite_numbers_whatever_the_order_of_its_cells(cells):
    result = anova("abcd", cells)
    reverse = anova("abcd", dict(reversed(cells.items())))
    assert json.dumps(asdict(result), allow_nan=False) == json.dumps(asdict(reverse))
    assert all(effect.df > 0 and effect.sum_of_squares >= 0 for effect in result.effects)
