"""The strategy: first jobs at random, then GRASP, and once a plan is accepted, the plan."""

from __future__ import annotations

from functools import partial

import numpy as np

from adaptor.core.arrays import Integers
from adaptor.search.base import History, Proposal, Strategy
from adaptor.search.forecast import Forecast, ResultCluster
from adaptor.search.space import Space
from adaptor.search.strategies.grasp.clusters import Clustering, Region
from adaptor.search.strategies.grasp.jobs import OpenJobs
from adaptor.search.strategies.grasp.lattice import Lattice
from adaptor.search.strategies.grasp.neighbours import Neighbours
from adaptor.search.strategies.grasp.plan import shares, turn_of, weights_of
from adaptor.search.strategies.grasp.quality import Quality
from adaptor.search.strategies.grasp.sampling import Sampler
from adaptor.study import Study

DEFAULT_BUDGET = 50
MOST_JOBS = 1_000_000
"""Stands for no limit, under a deadline."""
FIRST_JOBS = 10


class Grasp(Strategy):
    def __init__(self, study: Study, space: Space) -> None:
        super().__init__(study, space)
        self._lattice = Lattice(study, space)
        self._nearness = Neighbours(self._lattice)
        self._quality = Quality(study, self._lattice)
        self._clustering = Clustering(study, self._nearness)
        wanted = study.search.budget or (MOST_JOBS if study.search.only_a_deadline else DEFAULT_BUDGET)
        self.budget = min(wanted, self._lattice.size)

    def propose(self, history: History) -> list[Proposal]:
        jobs, options = OpenJobs(self._lattice, history), self.study.search
        sampler = Sampler(
            self._nearness, self._quality.of_values(history), options.beta, history.random(self.study.seed)
        )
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
        """None until enough has run for the clusters to last, and once there is no room left to plan."""
        room, options = history.room, self.study.search
        started = sum(not each.by_hand for each in history.trials) + len(history.pending)
        if not room or started < options.warn_after * (started + room):
            return None
        regions = self._clustering.regions(history, OpenJobs(self._lattice, history))
        pending = [region.pending for region in regions]
        planned = shares(round(options.exploitation * room), weights_of(regions, options.spread), pending)
        return Forecast(tuple(map(_cluster, regions, planned)), room, options.exploitation)

    def _first_jobs(self, history: History) -> int:
        if self.study.search.first_jobs is not None:
            return self.study.search.first_jobs
        return min(FIRST_JOBS, max(self.budget // 3, 2)) - len(history.knowledge)

    def _planned(
        self, regions: list[Region], exploitation: float, first: int, jobs: OpenJobs, sampler: Sampler
    ) -> list[Integers]:
        """A batch of the usual size, so that the clusters go on learning from the plan's own results."""
        weights, size = weights_of(regions, self.study.search.spread), self.study.search.neighbours + 1
        left = [region.open for region in regions]
        inside: dict[int, Integers] = {}
        for place in range(size):
            turn = turn_of(first + place, exploitation, weights * [len(rows) > 0 for rows in left])
            if turn is not None:
                inside[place] = sampler.choose(jobs, self._nearness.nearest(left[turn], regions[turn].rows[0]))
                left[turn] = left[turn][(left[turn] != inside[place]).any(axis=1)]
        batch: list[Integers] = []
        if wanted := size - len(inside):
            outside = jobs.only(partial(self._clustering.outside, regions))
            batch = sampler.samples(outside, wanted - 1) or sampler.samples(jobs, wanted - 1)
        for place, row in inside.items():
            batch.insert(place, row)
        return batch


def _cluster(region: Region, planned: int) -> ResultCluster:
    mean = float(np.mean([each.summary.mean for each in region.results]))
    return ResultCluster(region.results[0].configuration, len(region.results), mean, region.pending, planned)
