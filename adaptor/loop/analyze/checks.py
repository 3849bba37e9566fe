"""The interface of the checks that can stop a trial early, and the types that they share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.reasons import Reason
from adaptor.loop.monitor.parser import ParsedEvents
from adaptor.search.base import TrialStatus
from adaptor.stats.inference.guardrails import LOOK_EVERY

UNPLANNED_LOOKS = 0.05


@dataclass(frozen=True, slots=True)
class TrialSlice:
    """A trial's slice of a batch. Each mask has an element for each event of the batch."""

    batch: ParsedEvents
    control: Mask
    candidate: Mask
    """Every event with this trial's tags, whether or not it can be scored."""
    warm: Mask
    """The events that come after their arm's warm-up."""
    here: Mask
    """The events of the trial's own situation."""
    current: Mask
    """The events of the rollout step that is under way."""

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
    """For each batch, `first_alarm` is called first, and `add` then gets the events up to the earliest alarm."""

    @property
    def events_to_look(self) -> int:
        """The number of candidate events until the check's next interim test, which is called a look."""

    def first_alarm(self, trial_slice: TrialSlice) -> int | None:
        """Returns the index of the first event at which the check would stop the trial. It changes nothing."""

    def add(self, trial_slice: TrialSlice) -> None: ...

    def ending(self) -> TrialEnding:
        """Returns how the trial ends. Call it after an alarm, once the events up to the alarm have been added."""


AnyCheck = TypeVar("AnyCheck", bound=StoppingCheck)


def earliest_alarm(checks: Sequence[AnyCheck], trial_slice: TrialSlice) -> tuple[int, AnyCheck] | None:
    """Returns the number of events up to the first alarm of any check, and that check."""
    alarms = [(place + 1, check) for check in checks if (place := check.first_alarm(trial_slice)) is not None]
    return min(alarms, key=lambda alarm: alarm[0], default=None)


def levels_at(counts: Integers, planned: int, level: float) -> Floats:
    """Returns the significance level of the looks at these counts, where `level` is calibrated for `planned` events.

    Later looks come from late events, or from a trial that is measured by time. Their level falls with each doubling
    of the count, fast enough that all of them together add almost no false aborts, however long the trial lasts.
    """
    doublings = np.log2(np.maximum(counts / max(planned, 1), 1))
    return np.where(counts > planned, level * UNPLANNED_LOOKS / (1 + doublings) ** 2, level)


def looks_among(places: Integers, count: int, last: int = 0) -> Integers:
    """Returns the indexes of the looks among `places`, after `count` earlier events: every tenth, and `last`."""
    counts = count + 1 + np.arange(len(places))
    return np.flatnonzero((counts % LOOK_EVERY == 0) | (counts == last))
