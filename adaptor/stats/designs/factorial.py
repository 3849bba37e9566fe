"""Factorial designs, as arrays of level indices with one row for each run and one column for each factor."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from adaptor.errors import InputError
from adaptor.stats.designs.aberration import low_aberration_columns
from adaptor.stats.designs.hadamard import hadamard

MAX_FULL_RUNS = 1_048_576
MAX_FRACTION_RUNS = 4_096


def full_factorial(levels: Sequence[int]) -> NDArray[np.signedinteger]:
    """Every combination, the last factor changing fastest. The type is int8 while the indices fit."""
    if any(count < 1 for count in levels):
        raise InputError("Every factor of a design needs at least one level.")
    runs = math.prod(levels)
    if runs > MAX_FULL_RUNS:
        raise InputError(
            f"A full factorial of these {len(levels)} factors has more than {MAX_FULL_RUNS:,} runs. "
            "Use fewer factors or levels, or a fractional design."
        )
    design = np.empty((runs, len(levels)), dtype=np.int8 if max(levels, default=1) <= 128 else np.int32)
    rest = np.arange(runs)
    for factor in reversed(range(len(levels))):
        rest, design[:, factor] = np.divmod(rest, levels[factor])
    return design


def fractional_factorial(factors: int, runs: int) -> NDArray[np.int8]:
    """A regular two-level fraction of low aberration. Runs beyond the full factorial repeat it."""
    _check_factors(factors)
    if runs <= factors or runs.bit_count() != 1 or runs > MAX_FRACTION_RUNS:
        raise InputError(
            f"A fractional design of {factors} factors cannot have {runs:,} runs. "
            f"Use a power of two from {1 << factors.bit_length():,} to {MAX_FRACTION_RUNS:,}."
        )
    columns = np.array(low_aberration_columns(factors, runs.bit_length() - 1), dtype=np.uint16)
    return np.asarray(np.bitwise_count(np.arange(runs, dtype=np.uint16)[:, None] & columns) & 1, np.int8)


def plackett_burman(factors: int) -> NDArray[np.int8]:
    """Orthogonal main effects, in the fewest runs for which a Hadamard matrix can be built."""
    _check_factors(factors)
    runs = factors // 4 * 4 + 4
    if runs <= 8:
        # These designs are regular anyway, and the choice of columns can give resolution IV.
        return fractional_factorial(factors, runs)
    while (matrix := hadamard(runs)) is None:
        runs += 4
    signs = matrix * matrix[:, :1]
    return np.asarray((signs != signs[0])[:, 1 : factors + 1], np.int8)


def _check_factors(factors: int) -> None:
    if not 1 <= factors < MAX_FRACTION_RUNS:
        raise InputError(f"A two-level design takes 1 to {MAX_FRACTION_RUNS - 1:,} factors, not {factors:,}.")
