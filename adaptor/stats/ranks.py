"""Midranks, in which tied values share a rank."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats


def midranks(values: Floats) -> Floats:
    """Returns, for each value, the number of lower values plus half the number of equal ones, itself included."""
    _, level, ties = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(ties) - ties / 2)[level])
