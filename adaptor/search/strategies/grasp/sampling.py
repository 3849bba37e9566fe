"""GRASP: a job built from each parameter's restricted candidate list, and some of its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.search.strategies.grasp.jobs import OpenJobs
from adaptor.search.strategies.grasp.neighbours import Neighbours

DRAWS = 256
LAST_DRAWS = 20_000
WIDENING = (1, 0.9, 0.75, 0.5, 0.25, 0)
NEIGHBOURHOODS = (1.0, 1.5, 2.5)
"""Radii, of which the first that has an open job is used."""
RIVALS = 32
ROUNDING = 1e-9


def restricted(quality: Floats, beta: float) -> Mask:
    """The restricted candidate list."""
    low, high = quality.min(), quality.max()
    return np.asarray(quality >= low + beta * (high - low) - ROUNDING)


@dataclass(frozen=True, slots=True)
class Sampler:
    """Every job that it returns is taken out of the open ones."""

    nearness: Neighbours
    qualities: list[Floats]
    beta: float
    random: np.random.Generator

    def samples(self, jobs: OpenJobs, neighbours: int) -> list[Integers]:
        candidates = self._constructions(jobs, self.beta)
        if not len(candidates):
            return []
        rows = [candidates[self.random.integers(len(candidates))]]
        jobs.take(rows[0])
        while len(rows) <= neighbours and len(near := self._neighbours(jobs, rows[0])):
            rows.append(self.choose(jobs, near))
        return rows

    def scattered(self, jobs: OpenJobs, count: int) -> list[Integers]:
        """At random, but preferring values that have run least, as a design would."""
        rows: list[Integers] = []
        sizes = jobs.lattice.sizes
        bins = np.where(jobs.lattice.ordered, np.minimum(sizes, max(count, 2)), sizes)
        while len(rows) < count and len(candidates := self._constructions(jobs, 0)):
            rivals = candidates[self.random.integers(len(candidates), size=RIVALS)]
            earlier = np.vstack([jobs.visited[1:], *rows])
            repeats = (rivals[:, None] * bins // sizes == earlier * bins // sizes).sum(axis=(1, 2))
            rows.append(rivals[repeats.argmin()])
            jobs.take(rows[-1])
        return rows

    def choose(self, jobs: OpenJobs, rows: Integers) -> Integers:
        """From the restricted list of these whole jobs."""
        quality = np.sum([each[column] for each, column in zip(self.qualities, rows.T, strict=True)], axis=0)
        row: Integers = rows[self.random.choice(np.flatnonzero(restricted(quality, self.beta)))]
        jobs.take(row)
        return row

    def _constructions(self, jobs: OpenJobs, beta: float) -> Integers:
        """Open jobs whose every value is on its list. Only values that can still complete a job are considered."""
        if jobs.listed is None:
            return self._drawn(jobs, beta)
        rows = jobs.listed
        # What matters most chooses first, so it is the other parameters that give way once the best jobs have run.
        for column in np.argsort([-np.ptp(each) for each in self.qualities], kind="stable") if len(rows) else ():
            rows = rows[restricted(self.qualities[column][rows[:, column]], beta)]
        return rows

    def _drawn(self, jobs: OpenJobs, beta: float) -> Integers:
        """Some open jobs of a space too large to list. The lists widen until they hold one."""
        for greed, draws in [*((beta * part, DRAWS) for part in WIDENING), (0, LAST_DRAWS)]:
            lists = [np.flatnonzero(restricted(each, greed)) for each in self.qualities]
            rows = np.column_stack([self.random.choice(values, draws) for values in lists])
            if (kept := jobs.among(rows)).any():
                return rows[kept]
        # The constraints leave very little. It lies along their edges, and around the jobs that have run.
        near = [self.nearness.around(jobs.visited, radius, LAST_DRAWS, self.random)[0] for radius in NEIGHBOURHOODS]
        rows = np.vstack([jobs.lattice.mended(rows, self.random), jobs.visited, *near])
        return rows[jobs.among(rows)]

    def _neighbours(self, jobs: OpenJobs, row: Integers) -> Integers:
        if jobs.listed is not None:
            return self.nearness.nearest(jobs.listed, row)
        for radius in NEIGHBOURHOODS:
            rows = self.nearness.around(row[None], radius, LAST_DRAWS, self.random)[0]
            if (kept := jobs.among(rows)).any():
                break
        return rows[kept]
