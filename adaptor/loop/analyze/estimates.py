"""Each arm's value of a percentile, a formula or a recorded metric, and the harm on such an objective."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.configuration import Configuration
from adaptor.loop.analyze.checks import TrialEnding, TrialSlice
from adaptor.loop.analyze.early_stopping import AT_HARM_LIMIT
from adaptor.loop.analyze.event_sample import EventSample, SampledEvents
from adaptor.loop.analyze.sample_checks import SampleCheck
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.stats.estimation.statistic import Statistic
from adaptor.stats.estimation.streaming import StreamingStatistic
from adaptor.stats.summary import Summary

HARM_GROWTH = 1.1


class StreamingArms:
    """A statistic over all of each arm's scored events, or with `only_scored` false, all after the warm-up."""

    def __init__(self, statistic: Statistic, only_scored: bool = True) -> None:
        self.statistic, self._only_scored = statistic, only_scored
        self._arms = StreamingStatistic(statistic), StreamingStatistic(statistic)

    def add(self, trial_slice: TrialSlice) -> None:
        observations = self.statistic.of(trial_slice.batch.observations)
        used = (trial_slice.scored if self._only_scored else trial_slice.warm) & self.statistic.usable(observations)
        for running, own in zip(self._arms, (trial_slice.control & used, trial_slice.candidate & used), strict=True):
            if own.any():
                running.add(observations[own])

    def value(self, arm: int, configuration: Configuration) -> float:
        return self._arms[arm].value(configuration)


class Estimate(StreamingArms):
    """The same with its variance, which comes from the trial's sample."""

    def __init__(self, statistic: Statistic, sample: EventSample, only_scored: bool) -> None:
        super().__init__(statistic, only_scored)
        self._sample = sample

    def used(self, events: SampledEvents) -> Mask:
        return events.readable(self.statistic, events.scored if self._only_scored else events.all)

    def pseudo_values(self, events: SampledEvents, arm: int, log: bool = False) -> tuple[Mask, Floats]:
        """Returns a mask of the arm's events, and their pseudo-values."""
        own = self.used(events) & (events.candidate == arm)
        observations = self.statistic.of(events.observations)[own]
        return own, self.statistic.pseudo_values(observations, events.configurations[arm], log)

    def summary(self, arm: int, log: bool = False) -> Summary:
        events = self._sample.events()
        values = self.pseudo_values(events, arm, log)[1] if events else np.empty(0)
        if not len(values) or math.isnan(values[0]):
            return Summary()
        sampled, count = Summary.of(values), self._arms[arm].count
        if sampled.count == count:
            return sampled
        value = self.value(arm, self._sample.configurations[arm])
        if math.isnan(value) or (log and value <= 0):
            return Summary()
        return Summary(count, math.log(value) if log else value, (sampled.variance or 0.0) * (count - 1))

    def summaries_by_step(self, log: bool) -> list[tuple[Summary, Summary]]:
        if not (events := self._sample.events()):
            return []
        arms = [self.pseudo_values(events, arm, log) for arm in (CONTROL, CANDIDATE)]
        if any(np.isnan(values[:1]).any() for _, values in arms):
            return []
        control, candidate = (
            [Summary.of(values[events.steps[own] == step]) for step in range(int(events.steps.max()) + 1)]
            for own, values in arms
        )
        return list(zip(control, candidate, strict=True))


class SampledHarmCap(SampleCheck):
    """Harm on a percentile or a formula: by how much the candidate's is worse, times the candidate's events.

    Like `HarmCap`, it counts every event that has the objective's fields, whether or not it is scored.
    """

    def __init__(self, statistic: Statistic, sign: int, sample: EventSample, earlier_control: Summary) -> None:
        super().__init__(sample, HARM_GROWTH)
        self._statistic, self._sign, self._earlier = statistic, sign, earlier_control
        self._of_earlier_steps, self._since = 0.0, 0
        self.allowance = math.inf

    @property
    def so_far(self) -> float:
        return max(self._of_earlier_steps + self._of_this_step(), 0.0)

    def begin_period(self) -> None:
        self._of_earlier_steps, self._since = self._of_earlier_steps + self._of_this_step(), self._sample.seen

    def exposed(self, arm: int, since: int = 0, until: float = math.inf) -> Summary:
        """The objective over all of the arm's events that have its fields. Harm needs no variance, so it has none."""
        if not (events := self._sample.events(since, until)):
            return Summary()
        own = self._statistic.of(events.observations)[events.readable(self._statistic, events.candidate == arm)]
        value = self._statistic.value(own, events.configurations[arm]) if len(own) else math.nan
        return Summary() if math.isnan(value) else Summary(round(len(own) / self._sample.fraction), value)

    def _counted(self, trial_slice: TrialSlice) -> Mask:
        # Without a cap there is nothing to look at. A later run may set one, and the looks then go on.
        return trial_slice.candidate & trial_slice.batch.measured & math.isfinite(self.allowance)

    def _test(self, count: int, until: int) -> TrialEnding | None:
        by_next_look = self._of_earlier_steps + self._of_this_step(until, more=self._after(count) - count)
        return AT_HARM_LIMIT if by_next_look > self.allowance else None

    def _of_this_step(self, until: float = math.inf, more: int = 0) -> float:
        candidate, control = (self.exposed(arm, self._since, until) for arm in (CANDIDATE, CONTROL))
        control += Summary() if self._since and control.count else self._earlier
        return (
            self._sign * (candidate.mean - control.mean) * (candidate.count + more)
            if control.count * candidate.count
            else 0.0
        )
