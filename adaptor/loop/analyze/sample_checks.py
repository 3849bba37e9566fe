"""Early stopping by tests on a trial's sample: of a percentile, a formula, or a margin relative to the control.

Such a test takes time in proportion to the sample. So its looks grow further apart, and the caller cuts each batch at
the next look.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.loop.analyze.checks import TrialEnding, TrialSlice, levels_at
from adaptor.loop.analyze.event_sample import EventSample, SampledEvents, time_blocks
from adaptor.stats.estimation.statistic import Statistic
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.inference.margins import exceeds_margin

MAX_GAP = 20_000
"""The most candidate events between two looks."""


@dataclass(frozen=True, slots=True)
class Breach:
    """What it means that a candidate is worse than its control, and how a trial ends if it is."""

    statistic: Statistic
    sign: int
    alpha: float
    """The probability of an alarm in all looks together, for a candidate at the margin."""
    ending: Callable[[float, float, int], TrialEnding]
    """It gets the control's value, the candidate's, and the candidate's number of events."""
    growth: float
    """Each look comes after this many times the events of the one before."""
    worse_by: float = 0.0
    min_effect: float = 0.0
    log: bool = False
    is_rate: bool = False
    only_scored: bool = False
    swaps_arms: bool = False
    """Whether it is the control that must not be worse."""
    only_beyond: float | None = None
    """If set, the test applies only while the control's value is worse than this."""

    def found_in(self, events: SampledEvents | None, level: float, pairs: Integers | None = None) -> TrialEnding | None:
        """`pairs` numbers each event's pair of blocks if the arms take turns, and is negative outside them."""
        if events is None:
            return None
        events, used = (
            events.swapped() if self.swaps_arms else events,
            events.scored if self.only_scored else events.warm,
        )
        used = events.readable(self.statistic, used if pairs is None else used & (pairs >= 0))
        if not (arms := events.arms(self.statistic, used, self.log)):
            return None
        control, candidate = arms.estimates()
        if not self.sign * (candidate - control) > max(self.worse_by * abs(control), self.min_effect):
            return None
        if self.only_beyond is not None and self.sign * (control - self.only_beyond) <= 0:
            return None
        blocks = time_blocks(arms.candidate, None if pairs is None else pairs[used])
        if exceeds_margin(arms, self.worse_by, self.sign, level, blocks, is_rate=self.is_rate):
            return self.ending(control, candidate, int(np.count_nonzero(arms.candidate)))
        return None


class SampleCheck(ABC):
    """For each batch, the caller cuts it at `until_look`, adds it to the sample, and then calls `look`."""

    def __init__(self, growth: float, planned: int = 0) -> None:
        self._growth, self._planned = growth, planned
        self._count, self._next = 0, self._after(0)
        self._ending: TrialEnding | None = None

    @property
    def events_to_look(self) -> int:
        return self._next - self._count

    def until_look(self, trial_slice: TrialSlice) -> int:
        places = np.flatnonzero(self._counted(trial_slice))
        return (
            int(places[self.events_to_look - 1]) + 1 if len(places) >= self.events_to_look else len(trial_slice.batch)
        )

    def look(self, trial_slice: TrialSlice) -> bool:
        """Counts the events. If they reach a look, it tests the sample, and returns whether that stops the trial."""
        self._count += int(np.count_nonzero(self._counted(trial_slice)))
        if self._count < self._next:
            return False
        self._next = self._after(self._count)
        self._ending = self._test()
        return self._ending is not None

    def ending(self) -> TrialEnding:
        assert self._ending
        return self._ending

    @abstractmethod
    def _counted(self, trial_slice: TrialSlice) -> Mask: ...

    @abstractmethod
    def _test(self) -> TrialEnding | None: ...

    def _after(self, count: int) -> int:
        later = count + min(max(math.ceil(count * (self._growth - 1)), LOOK_EVERY), MAX_GAP)
        return min(later, self._planned) if count < self._planned else later


class BreachCheck(SampleCheck):
    """Compares the arms within one step, where the share is constant, so that drift affects both alike."""

    def __init__(self, breach: Breach, sample: EventSample, planned: int, share_of_alpha: float) -> None:
        super().__init__(breach.growth, planned)
        self.breach, self._sample, self._since = breach, sample, sample.seen
        looks, count = 1, self._after(0)
        while count < planned:
            looks, count = looks + 1, self._after(count)
        self._level = breach.alpha * share_of_alpha / looks

    def _counted(self, trial_slice: TrialSlice) -> Mask:
        return trial_slice.candidate & trial_slice.current & trial_slice.warm

    def _test(self) -> TrialEnding | None:
        level = float(levels_at(np.array([self._count]), self._planned, self._level)[0])
        return self.breach.found_in(self._sample.events(self._since), level)
