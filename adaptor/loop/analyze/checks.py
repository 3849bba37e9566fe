"""What watches a trial's events, and may end it before its time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from adaptor.core.arrays import Integers, Mask
from adaptor.core.reasons import Reason
from adaptor.loop.monitor.parser import ParsedEvents
from adaptor.search.base import TrialStatus
from adaptor.stats.inference.guardrails import LOOK_EVERY


@dataclass(frozen=True, slots=True)
class TrialSlice:
    """A batch, as one trial sees it."""

    batch: ParsedEvents
    control: Mask
    candidate: Mask
    """Every event with this trial's tags, whether or not it can be scored."""
    warm: Mask
    """Past the warm-up."""
    here: Mask
    """Of the trial's situation."""
    current: Mask
    """Of the step that is under way."""

    def __getitem__(self, part: slice) -> TrialSlice:
        masks = self.control, self.candidate, self.warm, self.here, self.current
        return TrialSlice(self.batch[part], *(mask[part] for mask in masks))

    @property
    def scored(self) -> Mask:
        """The events of either arm that count for the objective."""
        return (self.control | self.candidate) & self.warm & self.here & self.batch.valid


@dataclass(frozen=True, slots=True)
class TrialEnding:
    status: TrialStatus
    code: Reason
    reason: str | None
    harmful: bool = False
    stderr: str | None = None


COMPLETED = TrialEnding("completed", Reason.COMPLETED, None)


class StoppingCheck(Protocol):
    @property
    def events_to_look(self) -> int:
        """Of the candidate."""

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        """The place of the first event at which it would ring."""

    def add(self, trial_slice: TrialSlice) -> None: ...

    def ending(self) -> TrialEnding:
        """Once it has rung, and the events up to there are added."""


AnyCheck = TypeVar("AnyCheck", bound=StoppingCheck)


def earliest_alarm(checks: Sequence[AnyCheck], trial_slice: TrialSlice) -> tuple[int, AnyCheck] | None:
    """How many events it takes for a check to ring, and which."""
    alarms = [(place + 1, check) for check in checks if (place := check.first_alarm(trial_slice)) is not None]
    return min(alarms, key=lambda alarm: alarm[0], default=None)


def looks_among(places: Integers, count: int, last: int = 0) -> Integers:
    """Which of these further events, after `count` earlier ones, are looked at: every tenth, and the `last`."""
    counts = count + 1 + np.arange(len(places))
    return np.flatnonzero((counts % LOOK_EVERY == 0) | (counts == last))
