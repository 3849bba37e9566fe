"""Ranks that tied values share."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats


def midranks(values: Floats) -> Floats:
    """For each, the number of lower values plus half of the equal ones, itself included."""
    _, level, ties = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((np.cumsum(ties) - ties / 2)[level])
