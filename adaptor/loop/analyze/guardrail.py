"""The sequential test of one guardrail during one trial.

It counts every event whose cost can be read, even one that is rejected or of another situation. A request that fails
often has no objective, and whoever receives the candidate must be protected.
"""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialEnding, TrialSlice, levels_at, looks_among
from adaptor.loop.analyze.design_effect import DesignEffect
from adaptor.loop.knowledge.journal import GuardrailReading
from adaptor.loop.monitor.parser import FIRST_COST
from adaptor.stats.inference import guardrails as tests
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.inference.sequential import mean_level, rate_level
from adaptor.stats.running import RunningSummary, Summaries
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail

STEP_LOOKS = 0.01
"""The fraction of a look's level for the check of a single step, at which it adds almost no false aborts."""
PLANNED_LOOKS = 0.9
"""The fraction of alpha for the planned looks. The rest is for the other ways in which a trial is aborted."""
STORED_LOOKS = sorted({LOOK_EVERY * round(1.12**power) for power in range(160)})
"""The event counts at which the journal keeps a reading: every early look, where most aborts fall, and fewer later."""


def look_level(guardrail: Guardrail, events: int) -> float:
    if guardrail.rule == "paper":
        return guardrail.alpha
    if guardrail.statistic == "rate":
        return rate_level(guardrail.limit, events, PLANNED_LOOKS * guardrail.alpha)
    return mean_level(events, PLANNED_LOOKS * guardrail.alpha)


class GuardrailCheck:
    def __init__(
        self, study: Study, index: int, level: float, planned: int, earlier_baseline: Summary, dependence: float
    ) -> None:
        self._guardrail, self._row = study.guardrails[index], FIRST_COST + index
        self._study, self._design_effect = study, DesignEffect(dependence)
        self._level = level
        self._planned = planned
        self._candidate, self._control = RunningSummary(), RunningSummary()
        self._baseline = RunningSummary(earlier_baseline)
        self._path: list[tuple[int, float, float]] = []

    def for_a_step(self, planned: int) -> GuardrailCheck:
        """Returns a check of one step alone, so that good results at a small share cannot hide harm at a larger one."""
        baseline = self._baseline.summary if self._baseline.count > self._control.count else Summary()
        level, dependence = self._level * STEP_LOOKS, self._design_effect.in_time()
        return GuardrailCheck(self._study, self._row - FIRST_COST, level, planned, baseline, dependence)

    @property
    def events_to_look(self) -> int:
        to_last = self._planned - self._candidate.count
        return min(LOOK_EVERY - self._candidate.count % LOOK_EVERY, to_last if to_last > 0 else LOOK_EVERY)

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        costs, readable = self._costs(trial_slice)
        places = np.flatnonzero(trial_slice.candidate & readable)
        if len(places) < self.events_to_look:
            return None
        looks = looks_among(places, self._candidate.count, self._planned)
        seen = self._candidate.ahead(costs[places], looks + 1)
        over = np.flatnonzero(seen.mean > self._guardrail.limit)
        if not len(over):
            return None
        seen, places, beside = seen[over], places[looks[over]], np.flatnonzero(trial_slice.control & readable)
        baseline = self._baseline.ahead(costs[beside], np.searchsorted(beside, places))
        levels = levels_at(seen.count, self._planned, self._level)
        # Repeat a significant test at the effective sample size, and abort only if it is still significant.
        for look in np.flatnonzero(self._is_significant(seen, baseline, levels)).tolist():
            one, place = np.array([look]), int(places[look])
            factor = self._design_effect.at_look(int(seen.count[look]), costs, trial_slice, readable, place)
            effective = seen[one].at_effective_size(factor), baseline[one].at_effective_size(factor)
            if self._guardrail.rule == "paper" or self._is_significant(*effective, levels[one])[0]:
                return place
        return None

    def add(self, trial_slice: TrialSlice) -> None:
        costs, readable = self._costs(trial_slice)
        own, count = costs[trial_slice.candidate & readable], self._candidate.count
        if marks := STORED_LOOKS[len(self._path) : bisect_right(STORED_LOOKS, count + len(own))]:
            seen = self._candidate.ahead(own, np.array(marks) - count)
            self._path += zip(marks, seen.mean.tolist(), seen.squares.tolist(), strict=True)
        self._candidate.add(own)
        self._control.add(costs[trial_slice.control & readable])
        self._baseline.add(costs[trial_slice.control & readable])
        self._design_effect.add(costs, trial_slice, readable)

    def ending(self) -> TrialEnding:
        return TrialEnding("aborted", Reason.GUARDRAIL, self.breach(), harmful=True)

    def objection(self) -> str | None:
        """Returns why the candidate may not be promoted. A promotion needs a confidence bound within the limit."""
        guardrail, events, factor = self._guardrail, self._candidate.count, self._design_effect.factor()
        candidate, baseline = (
            Summaries.of(arm.summary).at_effective_size(factor).at(0) for arm in (self._candidate, self._baseline)
        )
        rate, alpha = guardrail.statistic == "rate", guardrail.alpha
        skewness = self._design_effect.skewness()
        bound = tests.rate_bound(candidate, alpha) if rate else tests.mean_bound(candidate, alpha, skewness)
        # No sample can bound a rate at zero, so for that limit it is enough that no case occurred.
        if bound <= guardrail.limit or (rate and guardrail.limit == 0 and candidate.count and not candidate.mean):
            return None
        measured = f"the {guardrail.label} was {guardrail.show(candidate.mean)}"
        if not (baseline.count > 1 and baseline.mean > guardrail.limit):
            if candidate.mean > guardrail.limit:
                return self.breach()
            return (
                f"{measured}, and {events:,} events are too few to show that it is within its limit of "
                f"{guardrail.show(guardrail.limit)}: it could be {guardrail.show(bound)}. Raise promotion.samples"
            )
        if not self._no_worse_than_baseline(Summaries.of(candidate), Summaries.of(baseline), np.array([alpha]))[0]:
            return self.breach()
        excess = tests.excess_bound(candidate, baseline, alpha, rate)
        if excess <= guardrail.tolerance * abs(baseline.mean):
            return None
        return (
            f"{measured} against the baseline's {guardrail.show(baseline.mean)}, and {events:,} events are "
            f"too few to show that it is no worse: it could be {guardrail.show(baseline.mean + excess)}. "
            "Raise promotion.samples"
        )

    def breach(self) -> str:
        guardrail, reading = self._guardrail, self.reading()
        bound = f"its limit of {guardrail.show(guardrail.limit)}"
        if reading.baseline.count and reading.baseline.mean > guardrail.limit:
            bound += f" and the baseline's {guardrail.show(reading.baseline.mean)}"
        measured = guardrail.show(reading.candidate.mean)
        return f"the {guardrail.label} was {measured} after {reading.candidate.count:,} events, over {bound}"

    def reading(self, final: bool = False) -> GuardrailReading:
        return GuardrailReading(
            label=self._guardrail.label,
            limit=self._guardrail.limit,
            candidate=self._candidate.summary,
            control=self._control.summary,
            baseline=self._baseline.summary,
            dependence=self._design_effect.in_time() if final else 1.0,
            path=tuple(self._path),
        )

    def _costs(self, trial_slice: TrialSlice) -> tuple[Floats, Mask]:
        costs = trial_slice.batch.values[self._row]
        return costs, (trial_slice.control | trial_slice.candidate) & trial_slice.warm & ~np.isnan(costs)

    def _is_significant(self, candidate: Summaries, baseline: Summaries, levels: Floats) -> Mask:
        significant: Mask = self._over_limit(candidate) <= levels
        if significant.any():
            significant[significant] = ~self._no_worse_than_baseline(
                candidate[significant], baseline[significant], levels[significant]
            )
        return significant

    def _over_limit(self, candidate: Summaries) -> Floats:
        if self._guardrail.statistic == "mean":
            return tests.mean_over_limit(candidate, self._guardrail.limit)
        if self._guardrail.rule == "paper":
            return tests.projected_rate_over_limit(candidate, self._guardrail.limit)
        return tests.rate_over_limit(candidate, self._guardrail.limit)

    def _no_worse_than_baseline(self, candidate: Summaries, baseline: Summaries, levels: Floats) -> Mask:
        """Marks the looks at which the baseline is over the limit too, and the candidate is not significantly worse."""
        no_worse: Mask = (baseline.count > 1) & (baseline.mean > self._guardrail.limit)
        doubtful = no_worse & (candidate.mean > baseline.mean)
        if doubtful.any():
            test = tests.rate_over_baseline if self._guardrail.statistic == "rate" else tests.mean_over_baseline
            no_worse[doubtful] = ~(test(candidate[doubtful], baseline[doubtful]) <= levels[doubtful])
        return no_worse
