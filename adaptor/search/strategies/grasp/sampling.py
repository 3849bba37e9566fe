"""GRASP: a job built from each parameter's restricted candidate list, and some of its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.search.strategies.grasp.lattice import OpenJobs
from adaptor.search.strategies.grasp.neighbours import Neighbours

DRAWS = 256
MAX_DRAWS = 20_000
BETA_FACTORS = (1, 0.9, 0.75, 0.5, 0.25, 0)
RADII = (1.0, 1.5, 2.5)
"""Neighbours come from the first of these radii that contains an open job."""
TOURNAMENT_SIZE = 32
TOLERANCE = 1e-9


def restricted(quality: Floats, beta: float) -> Mask:
    """Which values are on the restricted candidate list: all at beta = 0, and only the best at beta = 1."""
    low, high = quality.min(), quality.max()
    return np.asarray(quality >= low + beta * (high - low) - TOLERANCE)


@dataclass(frozen=True, slots=True)
class Sampler:
    """Draws jobs. Every job that it returns is removed from the open jobs."""

    neighbours: Neighbours
    qualities: list[Floats]
    beta: float
    random: np.random.Generator

    def samples(self, jobs: OpenJobs, count: int) -> list[Integers]:
        """One constructed job, followed by up to `count` of its neighbours."""
        candidates = self._constructions(jobs, self.beta)
        if not len(candidates):
            return []
        rows = [candidates[self.random.integers(len(candidates))]]
        jobs.take(rows[0])
        while len(rows) <= count and len(near := self._open_neighbours(jobs, rows[0])):
            rows.append(self.choose(jobs, near))
        return rows

    def scattered(self, jobs: OpenJobs, count: int) -> list[Integers]:
        """Random jobs that prefer the values that have run least often, as a balanced design would."""
        rows: list[Integers] = []
        sizes = jobs.lattice.sizes
        bins = np.where(jobs.lattice.ordered, np.minimum(sizes, max(count, 2)), sizes)
        while len(rows) < count and len(candidates := self._constructions(jobs, 0)):
            entrants = candidates[self.random.integers(len(candidates), size=TOURNAMENT_SIZE)]
            earlier = np.vstack([jobs.visited[1:], *rows])
            repeats = (entrants[:, None] * bins // sizes == earlier * bins // sizes).sum(axis=(1, 2))
            rows.append(entrants[repeats.argmin()])
            jobs.take(rows[-1])
        return rows

    def choose(self, jobs: OpenJobs, rows: Integers) -> Integers:
        """Draws one of these jobs from their restricted candidate list, by the summed quality of their values."""
        columns = zip(self.qualities, rows.T, jobs.lattice.active(rows).T, strict=True)
        quality = np.sum([np.where(active, each[column], each.mean()) for each, column, active in columns], axis=0)
        row: Integers = rows[self.random.choice(np.flatnonzero(restricted(quality, self.beta)))]
        jobs.take(row)
        return row

    def _constructions(self, jobs: OpenJobs, beta: float) -> Integers:
        """Open jobs whose every value is on its list. Only values that can still complete a job are considered."""
        if jobs.enumerated is None:
            return self._drawn(jobs, beta)
        rows, active = jobs.enumerated, jobs.lattice.active(jobs.enumerated)
        # The most important parameter is restricted first, so the others give way once the best jobs have run.
        for column in np.argsort([-np.ptp(each) for each in self.qualities], kind="stable") if len(rows) else ():
            kept = ~active[:, column]
            if not kept.all():
                kept[active[:, column]] = restricted(self.qualities[column][rows[active[:, column], column]], beta)
            rows, active = rows[kept], active[kept]
        return rows

    def _drawn(self, jobs: OpenJobs, beta: float) -> Integers:
        """Some open jobs of a space too large to enumerate. The candidate lists widen until they contain one."""
        for greed, draws in [*((beta * part, DRAWS) for part in BETA_FACTORS), (0, MAX_DRAWS)]:
            lists = [np.flatnonzero(restricted(each, greed)) for each in self.qualities]
            rows = jobs.lattice.normalised(np.column_stack([self.random.choice(values, draws) for values in lists]))
            if (kept := jobs.contains(rows)).any():
                return rows[kept]
        # The constraints leave very few jobs. Look along their boundaries, and around the jobs that have run.
        near = [self.neighbours.around(jobs.visited, radius, MAX_DRAWS, self.random)[0] for radius in RADII]
        rows = jobs.lattice.normalised(np.vstack([jobs.lattice.repaired(rows, self.random), jobs.visited, *near]))
        return rows[jobs.contains(rows)]

    def _open_neighbours(self, jobs: OpenJobs, row: Integers) -> Integers:
        if jobs.enumerated is not None:
            return self.neighbours.nearest(jobs.enumerated, row)
        for radius in RADII:
            rows = jobs.lattice.normalised(self.neighbours.around(row[None], radius, MAX_DRAWS, self.random)[0])
            if (kept := jobs.contains(rows)).any():
                break
        return rows[kept]
