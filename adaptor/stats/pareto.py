"""The Pareto front of points in two dimensions."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats, Mask


def pareto_front(x: Floats, y: Floats) -> Mask:
    """Marks the points that no other is at least as low as on both axes, and lower on one. NaN is never marked."""
    known = np.flatnonzero(~(np.isnan(x) | np.isnan(y)))
    # Equal points do not dominate each other, so each distinct point is judged once, in the order of x and then y.
    distinct, place = np.unique(np.column_stack([x[known], y[known]]), axis=0, return_inverse=True)
    lowest_before = np.minimum.accumulate(np.append(np.inf, distinct[:, 1]))[:-1]
    front = np.zeros(len(x), dtype=np.bool_)
    front[known] = (distinct[:, 1] < lowest_before)[place.ravel()]
    return front
