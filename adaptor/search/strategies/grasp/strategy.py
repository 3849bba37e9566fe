"""The first jobs are random, and GRASP constructs the later ones, until an accepted plan takes over."""

from __future__ import annotations

from functools import partial

import numpy as np

from adaptor.core.arrays import Integers
from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.forecast import Forecast, ResultCluster
from adaptor.search.space import Space
from adaptor.search.strategies.grasp.clusters import Clustering, Region
from adaptor.search.strategies.grasp.lattice import Lattice, OpenJobs
from adaptor.search.strategies.grasp.neighbours import Neighbours
from adaptor.search.strategies.grasp.plan import allocate, cluster_for, weights_of
from adaptor.search.strategies.grasp.quality import Quality
from adaptor.search.strategies.grasp.sampling import Sampler
from adaptor.study import Study

DEFAULT_BUDGET = 50
MAX_JOBS = 1_000_000
"""The budget of a sweep that has only a deadline. It stands for no limit."""
FIRST_JOBS = 10


class Grasp(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self._lattice = Lattice(study, space)
        self._neighbours = Neighbours(self._lattice)
        self._quality = Quality(study, self._lattice)
        self._clustering = Clustering(study, self._neighbours)
        wanted = study.search.budget or (MAX_JOBS if study.search.is_deadline_only else DEFAULT_BUDGET)
        self.budget = min(wanted, self._lattice.size)

    def propose(self, history: History) -> list[Proposal]:
        jobs, options = OpenJobs(self._lattice, history), self.study.search
        qualities = self._quality.of_values(history)
        sampler = Sampler(self._neighbours, qualities, options.beta, history.random(self.study.seed))
        if (missing := self._first_jobs(history) - len(history.trials) - len(history.pending)) > 0:
            rows = sampler.scattered(jobs, missing)
        elif not (history.trials or history.knowledge):
            # More workers than first jobs: there is nothing to be greedy about yet.
            rows = sampler.scattered(jobs, options.neighbours + 1)
        elif history.exploitation is not None and (regions := self._clustering.regions(history, jobs)):
            rows = self._planned(regions, history.exploitation, len(history.asked), jobs, sampler)
        else:
            rows = sampler.samples(jobs, options.neighbours)
        return [Proposal(self._lattice.configuration(row)) for row in rows]

    def forecast(self, history: History) -> Forecast | None:
        """Whether the clusters' pending jobs fit. None before `search.warn_after`, and once no trial can start."""
        room, options = history.room, self.study.search
        started = sum(not each.by_hand for each in history.trials) + len(history.pending)
        if not room or started < options.warn_after * (started + room):
            return None
        regions = self._clustering.regions(history, OpenJobs(self._lattice, history))
        pending = [region.pending for region in regions]
        planned = allocate(round(options.exploitation * room), weights_of(regions, options.spread), pending)
        return Forecast(tuple(map(_cluster, regions, planned)), room, options.exploitation)

    def _first_jobs(self, history: History) -> int:
        if self.study.search.first_jobs is not None:
            return self.study.search.first_jobs
        return min(FIRST_JOBS, max(self.budget // 3, 2)) - len(history.knowledge)

    def _planned(
        self, regions: list[Region], exploitation: float, first: int, jobs: OpenJobs, sampler: Sampler
    ) -> list[Integers]:
        """The plan's next batch. It has the usual size, so that the clusters keep learning from the plan's results."""
        weights, size = weights_of(regions, self.study.search.spread), self.study.search.neighbours + 1
        left = [region.open for region in regions]
        inside: dict[int, Integers] = {}
        for slot in range(size):
            cluster = cluster_for(first + slot, exploitation, weights * [len(rows) > 0 for rows in left])
            if cluster is not None:
                inside[slot] = sampler.choose(jobs, self._neighbours.nearest(left[cluster], regions[cluster].rows[0]))
                left[cluster] = left[cluster][(left[cluster] != inside[slot]).any(axis=1)]
        batch: list[Integers] = []
        if wanted := size - len(inside):
            outside = jobs.restricted_to(partial(self._clustering.outside, regions))
            batch = sampler.samples(outside, wanted - 1) or sampler.samples(jobs, wanted - 1)
        for slot, row in inside.items():
            batch.insert(slot, row)
        return batch


def _cluster(region: Region, planned: int) -> ResultCluster:
    mean = float(np.mean([each.summary.mean for each in region.results]))
    return ResultCluster(region.results[0].configuration, len(region.results), mean, region.pending, planned)
