"""The plan when not all jobs fit: a share of the remaining trials goes to the clusters, the rest to GRASP outside."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.strategies.grasp.clusters import Region

GOLDEN_RATIO = (math.sqrt(5) - 1) / 2
MIN_WEIGHT = 1e-6
"""A weight above zero lets a cluster take the jobs that better clusters cannot use."""


def weights_of(regions: Sequence[Region], spread: str) -> Floats:
    """Each region's weight under `search.spread`. The regions must be ordered best first."""
    qualities = np.array([region.quality for region in regions])
    if spread == "best":
        return np.array([MIN_WEIGHT ** min(rank, 20) for rank in range(len(regions))])
    if spread == "even" or not (qualities > 0).any():
        return np.ones(len(regions))
    return np.asarray(np.maximum(qualities / qualities.max(), MIN_WEIGHT))


def allocate(jobs: int, weights: Floats, pending: Sequence[int]) -> list[int]:
    """Divides the jobs in proportion to the weights, giving no cluster more than it has pending."""
    given, left = [0] * len(pending), list(range(len(pending)))
    while full := [at for at in left if pending[at] <= jobs * weights[at] / weights[left].sum()]:
        for at in full:
            given[at], jobs = pending[at], jobs - pending[at]
        left = [at for at in left if at not in full]
    exact = jobs * weights[left] / weights[left].sum()
    whole = np.floor(exact)
    whole[np.argsort(whole - exact, kind="stable")[: jobs - int(whole.sum())]] += 1
    for at, share in zip(left, whole.tolist(), strict=True):
        given[at] = int(share)
    return given


def cluster_for(job: int, exploitation: float, weights: Floats) -> int | None:
    """The cluster of the sweep's nth job, or None for a job outside the clusters.

    A low-discrepancy sequence keeps any run of consecutive jobs close to the plan's shares.
    """
    inside = math.floor(job * exploitation)
    if math.floor((job + 1) * exploitation) == inside or not weights.any():
        return None
    return int(np.searchsorted(np.cumsum(weights), (inside * GOLDEN_RATIO % 1) * weights.sum(), "right"))
