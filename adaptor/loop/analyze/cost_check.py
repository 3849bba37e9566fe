"""The sequential test of a guardrail's absolute bound, as a ceiling on the mean of a cost.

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
from adaptor.loop.monitor.parser import FIRST_COST, costs_of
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
MISSING_HOLDBACK = 10
"""A holdback that should have had this many events, and has had hardly any, no longer excuses a breach."""
STORED_LOOKS = sorted({LOOK_EVERY * round(1.12**power) for power in range(160)})
"""The event counts at which the journal keeps a reading: every early look, where most aborts fall, and fewer later."""


def look_level(study: Study, guardrail: Guardrail, events: int) -> float:
    if (cost := study.cost_of(guardrail)) is None or guardrail.rule == "paper":
        return guardrail.alpha
    if cost.is_rate:
        return rate_level(cost.limit, events, PLANNED_LOOKS * cost.alpha)
    return mean_level(events, PLANNED_LOOKS * cost.alpha)


class CostCheck:
    def __init__(
        self, study: Study, index: int, level: float, planned: int, earlier_baseline: Summary, dependence: float
    ) -> None:
        """The guardrail must have an absolute bound. `earlier_baseline` is on the scale of its cost."""
        self._study, self._index, self._guardrail = study, index, study.guardrails[index]
        self._set_cost()
        self._is_at_tolerance = False
        self.design_effect = DesignEffect(dependence)
        self._level = level
        self._planned = planned
        self._candidate, self._control = RunningSummary(), RunningSummary()
        self._baseline = RunningSummary(earlier_baseline)
        self._path: list[tuple[int, float, float]] = []
        self.holdback = 0.0
        """With a holdback, its share. An alarm then needs the other arm to be significantly better in any case."""

    def for_a_step(self, planned: int) -> CostCheck:
        """Returns a check of one step alone, so that good results at a small share cannot hide harm at a larger one."""
        baseline = self._baseline.summary if self._baseline.count > self._control.count else Summary()
        level, dependence = self._level * STEP_LOOKS, self.design_effect.in_time()
        return CostCheck(self._study, self._index, level, planned, baseline, dependence)

    def beyond_baseline(self, percentile: Summary) -> CostCheck | None:
        """Returns a check against the baseline's earlier percentile and the tolerance, if that is beyond the bound.

        Once most events are beyond the bound, their count cannot show that a candidate is worse still.
        """
        guardrail = self._guardrail
        if guardrail.quantile is None or percentile.count < 2:
            return None
        if guardrail.sign * (percentile.mean - (guardrail.bound or 0.0)) <= 0:
            return None
        bound = percentile.mean + guardrail.sign * guardrail.tolerance * abs(percentile.mean)
        level, dependence = self._level * STEP_LOOKS, self.design_effect.in_time()
        check = CostCheck(self._study, self._index, level, self._planned, Summary(), dependence)
        check._guardrail = guardrail.model_copy(update={"limit" if guardrail.sign > 0 else "at_least": bound})
        check._set_cost()
        check._is_at_tolerance = True
        return check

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
        over = np.flatnonzero(seen.mean > self._cost.limit)
        if not len(over):
            return None
        seen, places, beside = seen[over], places[looks[over]], np.flatnonzero(trial_slice.control & readable)
        baseline = self._baseline.ahead(costs[beside], np.searchsorted(beside, places))
        levels = levels_at(seen.count, self._planned, self._level)
        # Repeat a significant test at the effective sample size, and abort only if it is still significant.
        for look in np.flatnonzero(self._is_significant(seen, baseline, levels)).tolist():
            one, place = np.array([look]), int(places[look])
            factor = self.design_effect.at_look(int(seen.count[look]), costs, trial_slice, readable, place)
            effective = seen[one].at_effective_size(factor), baseline[one].at_effective_size(factor)
            if self.holdback:
                # Both arms share their dependence in time, so only that by user weakens their comparison.
                of_control, own = self.design_effect.by_user(costs, trial_slice, readable, place)
                compared = seen[one].at_effective_size(own), baseline[one].at_effective_size(of_control)
                if (
                    self._over_limit(effective[0])[0] <= levels[look]
                    and not self._no_worse_than_baseline(*compared, levels[one])[0]
                ):
                    return place
                continue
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
        self.design_effect.add(costs, trial_slice, readable)

    def ending(self) -> TrialEnding:
        return TrialEnding(
            "aborted", Reason.GUARDRAIL, self.breach("the holdback" if self.holdback else "the baseline"), harmful=True
        )

    def is_within_limit(self, alpha: float) -> bool:
        """Whether the confidence bound of the candidate's cost is within the limit."""
        # No sample can bound a rate at zero, so for that limit it is enough that no case occurred.
        is_clean = self._cost.is_rate and self._cost.limit == 0 and self._candidate.count > 0
        return self._upper_bound(alpha) <= self._cost.limit or (is_clean and not self._candidate.summary.mean)

    def objection(self, alpha: float) -> str | None:
        """Returns why the candidate may not be promoted. A promotion needs a confidence bound within the limit."""
        if self.is_within_limit(alpha):
            return None
        cost, events = self._cost, self._candidate.count
        candidate, baseline = self._effective(self._candidate), self._effective(self._baseline)
        measured = f"the {cost.label} was {cost.show(candidate.mean)}"
        if not (baseline.count > 1 and baseline.mean > cost.limit):
            if candidate.mean > cost.limit:
                return self.breach()
            return (
                f"{measured}, and {events:,} events are too few to show that it is within {cost.bound}: it could be "
                f"{cost.show(self._upper_bound(alpha))}. Raise promotion.samples"
            )
        levels = np.array([cost.alpha])
        if not self._no_worse_than_baseline(Summaries.of(candidate), Summaries.of(baseline), levels)[0]:
            return self.breach()
        excess = tests.excess_bound(candidate, baseline, alpha, cost.is_rate)
        if excess <= self._guardrail.tolerance * abs(baseline.mean):
            return None
        return (
            f"{measured} against the baseline's {cost.show(baseline.mean)}, and {events:,} events are "
            f"too few to show that it is no worse: it could be {cost.show(baseline.mean + excess)}. "
            "Raise promotion.samples"
        )

    def breach(self, control: str = "the baseline") -> str:
        cost, candidate, baseline = self._cost, self._candidate.summary, self._baseline.summary
        bound = f"{'under' if cost.is_floor else 'over'} {cost.bound}"
        if self._is_at_tolerance:
            bound += ", which is the baseline's own value and the tolerance"
        elif baseline.count and (baseline.mean > cost.limit or self.holdback):
            bound += f" and {control}'s {cost.show(baseline.mean)}"
        return f"the {cost.label} was {cost.show(candidate.mean)} after {candidate.count:,} events, {bound}"

    def reading(self, final: bool = False) -> GuardrailReading:
        return GuardrailReading(
            label=self._cost.label,
            limit=self._cost.limit,
            candidate=self._candidate.summary,
            control=self._control.summary,
            baseline=self._baseline.summary,
            dependence=self.design_effect.in_time() if final else 1.0,
            path=tuple(self._path),
        )

    def _set_cost(self) -> None:
        cost = self._study.cost_of(self._guardrail)
        assert cost
        self._cost = cost

    def _effective(self, arm: RunningSummary) -> Summary:
        return Summaries.of(arm.summary).at_effective_size(self.design_effect.factor()).at(0)

    def _upper_bound(self, alpha: float) -> float:
        candidate = self._effective(self._candidate)
        if self._cost.is_rate:
            return tests.rate_bound(candidate, alpha)
        return tests.mean_bound(candidate, alpha, self.design_effect.skewness())

    def _costs(self, trial_slice: TrialSlice) -> tuple[Floats, Mask]:
        costs = trial_slice.batch.values[FIRST_COST + self._index]
        if self._is_at_tolerance:
            costs = costs_of(trial_slice.batch.observations.columns[self._guardrail.metric], self._guardrail)
        return costs, (trial_slice.control | trial_slice.candidate) & trial_slice.warm & ~np.isnan(costs)

    def _is_significant(self, candidate: Summaries, baseline: Summaries, levels: Floats) -> Mask:
        significant: Mask = self._over_limit(candidate) <= levels
        if significant.any():
            significant[significant] = ~self._no_worse_than_baseline(
                candidate[significant], baseline[significant], levels[significant]
            )
        return significant

    def _over_limit(self, candidate: Summaries) -> Floats:
        if not self._cost.is_rate:
            return tests.mean_over_limit(candidate, self._cost.limit)
        if self._guardrail.rule == "paper":
            return tests.projected_rate_over_limit(candidate, self._cost.limit)
        return tests.rate_over_limit(candidate, self._cost.limit)

    def _no_worse_than_baseline(self, candidate: Summaries, baseline: Summaries, levels: Floats) -> Mask:
        """Marks the looks at which the baseline is over the limit too, and the candidate is not significantly worse."""
        no_worse: Mask = (baseline.count > 1) & (baseline.mean > self._cost.limit)
        if self.holdback:
            # The comparison hardly changes until the small arm has another event, so it has far fewer looks.
            levels = levels / self.holdback
            no_worse = (baseline.count > 1) | (candidate.count * self.holdback < MISSING_HOLDBACK)
        doubtful = no_worse & (baseline.count > 1) & (candidate.mean > baseline.mean)
        if doubtful.any():
            test = tests.rate_over_baseline if self._cost.is_rate else tests.mean_over_baseline
            no_worse[doubtful] = ~(test(candidate[doubtful], baseline[doubtful]) <= levels[doubtful])
        return no_worse
