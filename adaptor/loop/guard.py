"""Analyze: one guardrail, watched over one trial."""

from __future__ import annotations

import numpy as np

from adaptor.loop.journal import Reading
from adaptor.stats import guardrails as tests
from adaptor.stats.looks import mean_level, rate_level
from adaptor.stats.running import Floats, Integers, Running, Summaries
from adaptor.stats.summary import Summary
from adaptor.study.sections import Guardrail


def look_level(guardrail: Guardrail, events: int) -> float:
    if guardrail.rule == "published":
        return guardrail.alpha
    if guardrail.statistic == "rate":
        return rate_level(guardrail.limit, events, guardrail.alpha)
    return mean_level(events, guardrail.alpha)


class Guard:
    def __init__(self, guardrail: Guardrail, level: float, earlier_baseline: Summary) -> None:
        self._guardrail = guardrail
        self._level = level
        self._candidate, self._control, self._baseline = Running(), Running(), Running(earlier_baseline)

    def first_alarm(self, costs: tuple[Floats, Floats], looks: tuple[Integers, Integers]) -> int | None:
        """The first look that rings, given each arm's further costs and how many of them each look sees."""
        candidate = self._candidate.ahead(costs[1], looks[1])
        suspect = np.flatnonzero(candidate.mean > self._guardrail.limit)
        suspect = suspect[self._over_limit(candidate[suspect]) <= self._level] if len(suspect) else suspect
        if len(suspect):
            baseline = self._baseline.ahead(costs[0], looks[0][suspect])
            suspect = suspect[~self._excused(candidate[suspect], baseline, self._level)]
        return int(suspect[0]) if len(suspect) else None

    def add(self, control: Floats, candidate: Floats) -> None:
        self._candidate.add(candidate)
        self._control.add(control)
        self._baseline.add(control)

    def holds(self) -> bool:
        """Whether the candidate, as measured, is fit to be promoted."""
        candidate, baseline = Summaries.of(self._candidate.summary), Summaries.of(self._baseline.summary)
        within = candidate.mean <= self._guardrail.limit
        return bool((within | self._excused(candidate, baseline, self._guardrail.alpha))[0])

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

    def _excused(self, candidate: Summaries, baseline: Summaries, level: float) -> np.ndarray:
        """Where the baseline is over the limit itself, a candidate is held to the baseline."""
        excused = (baseline.count > 1) & (baseline.mean > self._guardrail.limit)
        doubtful = excused & (candidate.mean > baseline.mean)
        if doubtful.any():
            test = tests.rate_over_baseline if self._guardrail.statistic == "rate" else tests.mean_over_baseline
            excused[doubtful] = ~(test(candidate[doubtful], baseline[doubtful]) <= level)
        return excused
