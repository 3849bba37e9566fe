"""Analyze: one guardrail, watched over one trial.

It counts every event whose cost can be read, rejected ones too: a request that fails often has no objective.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from adaptor.loop.journal import Reading
from adaptor.stats import guardrails as tests
from adaptor.stats.guardrails import LOOK_EVERY
from adaptor.stats.looks import mean_level, rate_level
from adaptor.stats.running import Floats, Running, Summaries
from adaptor.stats.summary import Summary
from adaptor.study.sections import Guardrail

Mask = NDArray[np.bool_]

# Late events bring looks that the level was not calibrated for. At this part of it they add next to no false aborts.
UNPLANNED_LOOKS = 0.05


def look_level(guardrail: Guardrail, events: int) -> float:
    if guardrail.rule == "published":
        return guardrail.alpha
    if guardrail.statistic == "rate":
        return rate_level(guardrail.limit, events, guardrail.alpha)
    return mean_level(events, guardrail.alpha)


class Guard:
    def __init__(self, guardrail: Guardrail, level: float, earlier_baseline: Summary, planned: int) -> None:
        self._guardrail = guardrail
        self._level = level
        self._planned = planned
        self._candidate, self._control, self._baseline = Running(), Running(), Running(earlier_baseline)

    @property
    def events_to_look(self) -> int:
        to_last = self._planned - self._candidate.count
        return min(LOOK_EVERY - self._candidate.count % LOOK_EVERY, to_last if to_last > 0 else LOOK_EVERY)

    def first_alarm(self, costs: Floats, control: Mask, candidate: Mask) -> int | None:
        """The place of the first event at which a look rings. A cost that cannot be read is NaN."""
        readable = ~np.isnan(costs)
        places = np.flatnonzero(candidate & readable)
        if len(places) < self.events_to_look:
            return None
        counts = self._candidate.count + 1 + np.arange(len(places))
        looks = np.flatnonzero((counts % LOOK_EVERY == 0) | (counts == self._planned))
        seen = self._candidate.ahead(costs[places], looks + 1)
        levels = np.where(seen.count > self._planned, self._level * UNPLANNED_LOOKS, self._level)
        suspect = np.flatnonzero(seen.mean > self._guardrail.limit)
        if len(suspect):
            suspect = suspect[self._over_limit(seen[suspect]) <= levels[suspect]]
        if len(suspect):
            beside = np.flatnonzero(control & readable)
            baseline = self._baseline.ahead(costs[beside], np.searchsorted(beside, places[looks[suspect]]))
            suspect = suspect[~self._excused(seen[suspect], baseline, levels[suspect])]
        return int(places[looks[suspect[0]]]) if len(suspect) else None

    def add(self, costs: Floats, control: Mask, candidate: Mask) -> None:
        readable = ~np.isnan(costs)
        self._candidate.add(costs[candidate & readable])
        self._control.add(costs[control & readable])
        self._baseline.add(costs[control & readable])

    def objection(self) -> str | None:
        """Why the candidate may not be promoted. That takes evidence that it holds, not just the lack of an alarm."""
        guardrail, candidate, baseline = self._guardrail, self._candidate.summary, self._baseline.summary
        rate, alpha = guardrail.statistic == "rate", guardrail.alpha
        bound = tests.rate_bound(candidate, alpha) if rate else tests.mean_bound(candidate, alpha)
        # No number of events can bound a rate at zero, so there it is enough to have seen none.
        if bound <= guardrail.limit or (rate and guardrail.limit == 0 and candidate.count and not candidate.mean):
            return None
        measured = f"the {guardrail.label} was {guardrail.show(candidate.mean)}"
        if not (baseline.count > 1 and baseline.mean > guardrail.limit):
            if candidate.mean > guardrail.limit:
                return self.breach()
            return (
                f"{measured}, and {candidate.count:,} events are too few to show that it is within its limit of "
                f"{guardrail.show(guardrail.limit)}: it could be {guardrail.show(bound)}. Raise promotion.samples"
            )
        if not self._excused(Summaries.of(candidate), Summaries.of(baseline), np.array([alpha]))[0]:
            return self.breach()
        excess = tests.excess_bound(candidate, baseline, alpha, rate)
        if excess <= guardrail.tolerance * abs(baseline.mean):
            return None
        return (
            f"{measured} against the baseline's {guardrail.show(baseline.mean)}, and {candidate.count:,} events are "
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

    def reading(self) -> Reading:
        return Reading(
            label=self._guardrail.label,
            limit=self._guardrail.limit,
            candidate=self._candidate.summary,
            control=self._control.summary,
            baseline=self._baseline.summary,
        )

    def _over_limit(self, candidate: Summaries) -> Floats:
        if self._guardrail.statistic == "mean":
            return tests.mean_over_limit(candidate, self._guardrail.limit)
        if self._guardrail.rule == "published":
            return tests.projected_rate_over_limit(candidate, self._guardrail.limit)
        return tests.rate_over_limit(candidate, self._guardrail.limit)

    def _excused(self, candidate: Summaries, baseline: Summaries, levels: Floats) -> Mask:
        """Where the baseline is over the limit itself, a candidate is held to the baseline."""
        excused: Mask = (baseline.count > 1) & (baseline.mean > self._guardrail.limit)
        doubtful = excused & (candidate.mean > baseline.mean)
        if doubtful.any():
            test = tests.rate_over_baseline if self._guardrail.statistic == "rate" else tests.mean_over_baseline
            excused[doubtful] = ~(test(candidate[doubtful], baseline[doubtful]) <= levels[doubtful])
        return excused
