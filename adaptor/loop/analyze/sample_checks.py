"""Early stopping by tests on a trial's sample: of a percentile, a formula, or a margin relative to the control.

Such a test takes time in proportion to the sample. So its looks grow further apart.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from adaptor.core.arrays import Integers, Mask
from adaptor.loop.analyze.checks import StoppingCheck, TrialEnding, TrialSlice, earliest_alarm, levels_at
from adaptor.loop.analyze.event_sample import EventSample, SampledEvents, time_blocks
from adaptor.stats.estimation.statistic import Statistic
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.inference.margins import exceeds_margin

MAX_GAP = 20_000
"""The most candidate events between two looks."""
NOT_COMPARED = -1
"""As an event's step, it keeps the event out of the comparisons."""
SCREEN = 0.7
"""A look is tested in full only if its approximate z is at least this fraction of the critical one."""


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
            events.scored if self.only_scored else events.all,
        )
        used = events.readable(self.statistic, used & ((events.steps if pairs is None else pairs) >= 0))
        if not (arms := events.arms(self.statistic, used, self.log)):
            return None
        # Most looks are far from significant, which a quick approximation shows.
        at_margin = arms.with_margin(self.worse_by, self.sign) if self.worse_by else arms
        if not self.sign * at_margin.rough_z() > -SCREEN * special.ndtri(level):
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
    """A `StoppingCheck` whose `first_alarm` needs the batch to be in the sample already; see `add_until_alarm`."""

    def __init__(self, sample: EventSample, growth: float, planned: int = 0) -> None:
        self._sample, self._growth, self._planned = sample, growth, planned
        self._count, self._next = 0, self._after(0)
        self._ending: TrialEnding | None = None

    @property
    def events_to_look(self) -> int:
        return self._next - self._count

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        places, look = np.flatnonzero(self._counted(trial_slice)), self._next
        while look <= self._count + len(places):
            place = int(places[look - self._count - 1])
            later = np.count_nonzero(self._sample.takes(trial_slice)[place + 1 :])
            if ending := self._test(look, self._sample.seen - int(later)):
                self._ending = ending
                return place
            look = self._after(look)
        return None

    def add(self, trial_slice: TrialSlice) -> None:
        self._count += int(np.count_nonzero(self._counted(trial_slice)))
        while self._next <= self._count:
            self._next = self._after(self._next)

    def ending(self) -> TrialEnding:
        assert self._ending
        return self._ending

    @abstractmethod
    def _counted(self, trial_slice: TrialSlice) -> Mask:
        """Marks the events whose number sets the looks."""

    @abstractmethod
    def _test(self, count: int, until: int) -> TrialEnding | None:
        """Makes the look at this count, on the first `until` events that the sample has seen."""

    def _after(self, count: int) -> int:
        later = count + min(max(math.ceil(count * (self._growth - 1)), LOOK_EVERY), MAX_GAP)
        return min(later, self._planned) if count < self._planned else later


class BreachCheck(SampleCheck):
    """Compares the arms within one step, where the share is constant, so that drift affects both alike."""

    def __init__(self, breach: Breach, sample: EventSample, planned: int, share_of_alpha: float) -> None:
        super().__init__(sample, breach.growth, planned)
        self._breach, self._since = breach, sample.seen
        looks, count = 1, self._after(0)
        while count < planned:
            looks, count = looks + 1, self._after(count)
        self._level = breach.alpha * share_of_alpha / looks

    def _counted(self, trial_slice: TrialSlice) -> Mask:
        return trial_slice.candidate & trial_slice.current & trial_slice.warm

    def _test(self, count: int, until: int) -> TrialEnding | None:
        level = float(levels_at(np.array([count]), self._planned, self._level)[0])
        return self._breach.found_in(self._sample.events(self._since, until), level)


def add_until_alarm(
    checks: Sequence[StoppingCheck], samples: Sequence[EventSample], trial_slice: TrialSlice, steps: Integers
) -> tuple[TrialSlice, StoppingCheck | None]:
    """Adds events to the checks and the samples, up to the first alarm at most. Returns them, and that check.

    `steps` has each event's rollout step.
    """
    stop, alarm = _sampled_until_alarm(checks, samples, trial_slice, steps)
    trial_slice = trial_slice[:stop] if stop < len(trial_slice.batch) else trial_slice
    for check in checks:
        check.add(trial_slice)
    return trial_slice, alarm


def events_to_alarm(
    checks: Sequence[StoppingCheck], samples: Sequence[EventSample], trial_slice: TrialSlice, steps: Integers
) -> int:
    """Returns how many events `add_until_alarm` would add, and adds none."""
    stop, _ = _sampled_until_alarm(checks, samples, trial_slice, steps)
    for sample in samples:
        sample.take_back(int(np.count_nonzero(sample.takes(trial_slice)[:stop])))
    return stop


def _sampled_until_alarm(
    checks: Sequence[StoppingCheck], samples: Sequence[EventSample], trial_slice: TrialSlice, steps: Integers
) -> tuple[int, StoppingCheck | None]:
    for sample in samples:
        if (stop := sample.until_thinning(trial_slice)) < len(trial_slice.batch):
            trial_slice = trial_slice[:stop]
    for sample in samples:
        sample.add(trial_slice, steps[: len(trial_slice.batch)])
    stop, alarm = earliest_alarm(checks, trial_slice) or (len(trial_slice.batch), None)
    if alarm:
        for sample in samples:
            sample.take_back(int(np.count_nonzero(sample.takes(trial_slice)[stop:])))
    return stop, alarm
