"""Which simplex to split: the gain is size ** alpha * range ** (1 - alpha)."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.search.strategies.iris.simplices import Mesh

MAX_ALPHA = 0.999
"""The paper's 1 - epsilon. Among simplices of equal size, it puts the one with the greater range first."""
MIN_RANGE = 1e-9
"""The floor on a range, so that flat simplices are ranked by their size and not by rounding errors."""


def ranked_by_gain(mesh: Mesh, values: Floats, infeasible: Mask, pending: Mask, alpha: float) -> Integers:
    """The indexes of the simplices that may be split now, highest gain first.

    `values`, `infeasible` and `pending` have an entry for each vertex. An infeasible one did harm or has no value.
    """
    if not len(mesh.simplices):
        return np.zeros(0, dtype=np.int64)
    corners, known = values[mesh.simplices], values[~np.isnan(values)]
    spread = max(np.ptp(known), np.abs(known).max() * 1e-6) if len(known) else 0.0
    ranges = np.nan_to_num(np.fmax.reduce(corners, axis=1) - np.fmin.reduce(corners, axis=1)) / (spread or 1)
    # Toward a vertex without a value, expect what a linear response would do over a simplex of this size.
    ranges = np.where(np.isnan(corners).any(axis=1), np.maximum(ranges, mesh.sizes ** (1 / mesh.rank)), ranges)
    alpha = min(alpha, MAX_ALPHA)
    gains = alpha * np.log(mesh.sizes) + (1 - alpha) * np.log(np.maximum(ranges, MIN_RANGE))
    all_infeasible = infeasible[mesh.simplices].all(axis=1)
    order = np.lexsort((-mesh.sizes, -gains.round(9), all_infeasible))
    # Only a simplex without a pending vertex is unaffected by the results that are still to come.
    waiting = np.asarray(pending[mesh.simplices].any(axis=1) | (all_infeasible & pending.any()))
    return np.asarray(order[~waiting[order]])
