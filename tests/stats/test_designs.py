from functools import reduce
from itertools import combinations, product

import numpy as np
import pytest

from adaptor.errors import InputError
from adaptor.stats.designs.factorial import fractional_factorial, full_factorial, plackett_burman


def assert_balanced_and_orthogonal(design):
    assert design.dtype == np.int8
    assert set(design.flat) == {0, 1}
    signs = np.column_stack([np.ones(len(design)), 2 * design - 1])
    assert np.array_equal(signs.T @ signs, len(design) * np.eye(signs.shape[1]))


def words(design, length):
    """The number of products of that many columns that are constant."""
    columns = [int("".join(map(str, column)), 2) for column in design.T]
    constants = (0, 2 ** len(design) - 1)
    return sum(reduce(int.__xor__, chosen) in constants for chosen in combinations(columns, length))


@pytest.mark.parametrize("levels", [[], [1], [2, 3, 4], [300, 2]])
def test_full_factorial_lists_every_combination(levels):
    assert list(map(tuple, full_factorial(levels).tolist())) == list(product(*map(range, levels)))


@pytest.mark.parametrize("runs", [2, 4, 8, 16, 32])
def test_every_fraction_is_orthogonal_and_of_resolution_four_where_possible(runs):
    for factors in range(1, runs):
        design = fractional_factorial(factors, runs)
        assert design.shape == (runs, factors)
        assert len(np.unique(design, axis=0)) == min(runs, 2**factors)
        assert_balanced_and_orthogonal(design)
        assert (words(design, 3) == 0) == (2 * factors <= runs or factors < 3)


@pytest.mark.parametrize(
    ("factors", "runs", "resolution"),
    [(5, 16, 5), (6, 32, 6), (8, 64, 5), (32, 64, 4), (9, 128, 6), (11, 128, 5), (17, 256, 5), (18, 512, 6)],
)
def test_fractions_reach_the_highest_resolution(factors, runs, resolution):
    design = fractional_factorial(factors, runs)
    assert next(length for length in range(1, 9) if words(design, length)) == resolution


@pytest.mark.parametrize(
    ("factors", "runs", "pattern"),
    [(5, 8, [2, 1, 0]), (9, 16, [4, 14, 8]), (7, 32, [0, 1, 2]), (9, 32, [0, 6, 8]), (12, 64, [0, 6, 24])],
)
def test_small_fractions_have_minimum_aberration(factors, runs, pattern):
    assert [words(fractional_factorial(factors, runs), length) for length in (3, 4, 5)] == pattern


def test_plackett_burman_takes_the_next_multiple_of_four_except_92():
    for factors in range(1, 112):
        design = plackett_burman(factors)
        assert design.shape == (96 if 88 <= factors < 92 else factors // 4 * 4 + 4, factors)
        assert_balanced_and_orthogonal(design)


@pytest.mark.parametrize(
    ("build", "arguments", "message"),
    [
        (full_factorial, ([2, 0],), "at least one level"),
        (full_factorial, ([2] * 64,), "fractional design"),
        (fractional_factorial, (8, 8), "power of two from 16"),
        (fractional_factorial, (3, 12), "power of two"),
        (fractional_factorial, (3, 2**30), "power of two"),
        (plackett_burman, (0,), "not 0"),
    ],
)
def test_impossible_designs_are_refused(build, arguments, message):
    with pytest.raises(InputError, match=message):
        build(*arguments)
