"""The test of a guardrail's rate during the warm-up.

A cold system is expected to do worse, so the warm-up alone may exceed the limit. It may not exceed the error budget of
the whole trial, which is the limit times all the events that the trial plans for.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialEnding, TrialSlice, levels_at, looks_among
from adaptor.loop.knowledge.journal import Step
from adaptor.loop.monitor.parser import FIRST_COST
from adaptor.stats.inference.guardrails import LOOK_EVERY, binomial_tail, rate_over_baseline
from adaptor.stats.running import RunningSummary, Summaries
from adaptor.stats.summary import Summary
from adaptor.study.guardrail import Cost

PART_OF_ALPHA = 0.02


class WarmUpCheck:
    def __init__(self, cost: Cost, index: int, steps: Sequence[Step], earlier_baseline: Summary) -> None:
        self._cost, self._row = cost, FIRST_COST + index
        own = [step for step in steps if step.candidate]
        self._planned = sum(step.candidate + step.warmup for step in own)
        warm_up, after = sum(step.warmup_seconds for step in own), sum(step.seconds for step in own)
        self._length_ratio = 1 + after / warm_up if warm_up else 1.0
        """A trial that is measured by time has at least this many times the events of its warm-up."""
        self._candidate, self._baseline = RunningSummary(), RunningSummary(earlier_baseline)

    @property
    def events_to_look(self) -> int:
        return LOOK_EVERY - self._candidate.count % LOOK_EVERY

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        costs, own, control = self._costs(trial_slice)
        places, beside = np.flatnonzero(own), np.flatnonzero(control)
        if len(places) < self.events_to_look:
            return None
        looks, level = looks_among(places, self._candidate.count), PART_OF_ALPHA * self._cost.alpha
        seen = self._candidate.ahead(costs[places], looks + 1)
        hits = np.rint(seen.mean * seen.count).astype(np.int64)
        whole_trial = np.maximum((seen.count * self._length_ratio).astype(np.int64), self._planned)
        over = binomial_tail(hits, whole_trial, self._cost.limit) <= levels_at(seen.count, self._planned, level)
        if not over.any():
            return None
        places = places[looks[over]]
        baseline = self._baseline.ahead(costs[beside], np.searchsorted(beside, places))
        significant = places[~self._no_worse_than_baseline(seen[over], baseline, level)]
        return int(significant[0]) if len(significant) else None

    def add(self, trial_slice: TrialSlice) -> None:
        costs, own, control = self._costs(trial_slice)
        self._candidate.add(costs[own])
        self._baseline.add(costs[control])

    def ending(self) -> TrialEnding:
        cost, seen = self._cost, self._candidate.summary
        reason = (
            f"the {cost.label} was {cost.show(seen.mean)} after {seen.count:,} events of warm-up, "
            f"which already puts the whole trial {'under' if cost.is_floor else 'over'} {cost.bound}"
        )
        return TrialEnding("aborted", Reason.GUARDRAIL, reason, harmful=True)

    def _costs(self, trial_slice: TrialSlice) -> tuple[Floats, Mask, Mask]:
        costs = trial_slice.batch.values[self._row]
        used = ~trial_slice.warm & ~np.isnan(costs)
        return costs, trial_slice.candidate & used, trial_slice.control & used

    def _no_worse_than_baseline(self, candidate: Summaries, baseline: Summaries, level: float) -> Mask:
        """Marks the looks at which the baseline is over the limit too, and the candidate is not significantly worse."""
        return np.asarray((baseline.mean > self._cost.limit) & ~(rate_over_baseline(candidate, baseline) <= level))
