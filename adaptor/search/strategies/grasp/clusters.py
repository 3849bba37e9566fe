"""DBSCAN over the good results, and the jobs that are still pending in each cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.errors import InputError
from adaptor.search.base import History, TrialOutcome
from adaptor.search.strategies.grasp.lattice import OpenJobs
from adaptor.search.strategies.grasp.neighbours import Neighbours
from adaptor.search.strategies.grasp.quality import loss_of
from adaptor.study import Study

MIN_RESULTS = 10
MAX_GOOD_RESULTS = 100
MIN_CLUSTER_SIZE = 2
MAX_COUNTED = 8192
"""Among more jobs than this, the pending ones are counted from a sample."""


@dataclass(frozen=True, slots=True)
class Region:
    """A cluster of good results, with all jobs within the radius of one of them."""

    results: list[TrialOutcome]
    """Its trials, best first."""
    rows: Integers
    quality: float
    """The mean margin by which its results beat the threshold for a good result."""
    open: Integers
    """Its pending jobs, or a sample of them."""
    pending: int


class Clustering:
    def __init__(self, study: Study, neighbours: Neighbours) -> None:
        self._study, self._neighbours, self._radius = study, neighbours, study.search.radius
        value = study.search.good_value
        if value is not None and study.objective.transform == "log":
            if value <= 0:
                raise InputError(f'search.good_value ({value:g}) must be above 0 under transform = "log".')
            value = math.log(value)
        self._threshold = None if value is None else study.objective.sign * value

    def regions(self, history: History, jobs: OpenJobs) -> list[Region]:
        """The clusters of good results, best first."""
        good, threshold = self._good(history)
        if len(good) < MIN_CLUSTER_SIZE:
            return []
        rows = jobs.lattice.locate([each.configuration for each in good])[0]
        labels = self._labels(rows)
        members = np.flatnonzero(labels >= 0)
        if not len(members):
            return []
        pending, nearest, weight = self._pending(rows[members], jobs)
        regions = []
        for label in range(labels.max() + 1):
            results = [good[at] for at in np.flatnonzero(labels == label)]
            margin = threshold - self._study.objective.sign * float(np.mean([each.summary.mean for each in results]))
            inside = pending[labels[members][nearest] == label]
            regions.append(Region(results, rows[labels == label], margin, inside, round(len(inside) * weight)))
        return sorted(regions, key=lambda region: -region.quality)

    def outside(self, regions: list[Region], rows: Integers) -> Mask:
        members = np.vstack([region.rows for region in regions])
        parts = np.array_split(rows, len(rows) // MAX_COUNTED + 1)
        return np.concatenate([self._neighbours.distances(part, members).min(axis=1) > self._radius for part in parts])

    def _good(self, history: History) -> tuple[list[TrialOutcome], float]:
        """The good results, best first, and the loss at which results stop being good."""
        sign = self._study.objective.sign
        completed = [each for each in history.trials if each.status == "completed"]
        losses = np.array([loss_of(each, sign) for each in completed], dtype=float)
        order = np.argsort(losses, kind="stable")[: np.isfinite(losses).sum()]
        losses = losses[order]
        if self._threshold is not None:
            threshold, count = self._threshold, int((losses <= self._threshold).sum())
        elif len(losses) < MIN_RESULTS:
            return [], 0.0
        else:
            # Equal results are all good or none is, and the worst never are: a flat objective has no clusters.
            last = losses[math.ceil(self._study.search.good_share * len(losses)) - 1]
            threshold = float(losses[losses > last].min(initial=losses[-1]))
            count = int((losses < threshold).sum())
        return [completed[at] for at in order[: min(count, MAX_GOOD_RESULTS)]], threshold

    def _labels(self, rows: Integers) -> Integers:
        from sklearn.cluster import DBSCAN

        scan = DBSCAN(eps=self._radius, min_samples=MIN_CLUSTER_SIZE, metric="precomputed")
        return np.asarray(scan.fit_predict(self._neighbours.distances(rows, rows)))

    def _pending(self, members: Integers, jobs: OpenJobs) -> tuple[Integers, Integers, float]:
        """The open jobs within the radius of a member, the nearest member of each, and the sampling weight."""
        random, origins = np.random.default_rng(self._study.seed), None
        if jobs.enumerated is not None and len(jobs.enumerated) <= MAX_COUNTED:
            rows, weight = jobs.enumerated, 1.0
        elif jobs.enumerated is not None and not jobs.lattice.is_dense:
            rows = random.choice(jobs.enumerated, MAX_COUNTED, replace=False)
            weight = len(jobs.enumerated) / MAX_COUNTED
        else:
            rows, origins, weight = self._neighbours.around(members, self._radius, MAX_COUNTED, random)
            kept = jobs.contains(rows)
            rows, origins = rows[kept], origins[kept]
        distances = self._neighbours.distances(rows, members)
        nearest = distances.argmin(axis=1)
        # A job in reach of several members is counted from the nearest only.
        counted = distances.min(axis=1) <= self._radius if origins is None else nearest == origins
        return rows[counted], nearest[counted], weight
