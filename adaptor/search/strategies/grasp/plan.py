"""The plan for jobs that will not fit: a part of the room goes to the clusters, and the rest to GRASP outside them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.strategies.grasp.clusters import Region

GOLDEN = (math.sqrt(5) - 1) / 2
LEAST_WEIGHT = 1e-6
"""Keeps a cluster in line for the jobs that better ones have no use for."""


def weights_of(regions: Sequence[Region], spread: str) -> Floats:
    """The regions come best first."""
    qualities = np.array([region.quality for region in regions])
    if spread == "best":
        return np.array([LEAST_WEIGHT ** min(place, 20) for place in range(len(regions))])
    if spread == "even" or not (qualities > 0).any():
        return np.ones(len(regions))
    return np.asarray(np.maximum(qualities / qualities.max(), LEAST_WEIGHT))


def shares(jobs: int, weights: Floats, pending: Sequence[int]) -> list[int]:
    """In proportion to the weights, but to none more than it has pending."""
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


def turn_of(job: int, exploitation: float, weights: Floats) -> int | None:
    """The cluster of the sweep's nth job, or None for outside. Any run of jobs keeps close to the plan's shares."""
    inside = math.floor(job * exploitation)
    if math.floor((job + 1) * exploitation) == inside or not weights.any():
        return None
    return int(np.searchsorted(np.cumsum(weights), (inside * GOLDEN % 1) * weights.sum(), "right"))
