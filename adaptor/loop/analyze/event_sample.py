"""The events of one trial, or of one window of watching, for the tests that need more than running sums.

Beyond its capacity it keeps a random sample, which bounds its memory.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.configuration import Configuration
from adaptor.loop.analyze.checks import TrialSlice
from adaptor.loop.monitor.parser import TESTED
from adaptor.stats.estimation.statistic import Aggregate, Key, Observations, Statistic
from adaptor.stats.inference.comparison import Comparison
from adaptor.stats.inference.permutation import with_permutation_test
from adaptor.stats.inference.robust import robust_t_test
from adaptor.stats.inference.two_arms import MeanTest, TwoArms
from adaptor.study import Study

MAX_EVENTS = 200_000
TIME_BLOCKS = 20
_OBJECTIVE = -1
"""The key of the column that has each event's objective on the tested scale, if the objective is a mean."""


def objective_statistic(study: Study) -> tuple[Statistic, bool]:
    """Returns the objective as a statistic of a sample's columns, and whether its logarithm is tested."""
    if study.objective.is_mean:
        return Statistic(study.objective.subject, (Aggregate(_OBJECTIVE),)), False
    return study.statistic, study.objective.transform == "log"


@dataclass(frozen=True, slots=True)
class SampledEvents:
    """Events of both arms, in their order of arrival. Each array has an element for each event."""

    observations: Observations
    candidate: Mask
    users: Integers
    steps: Integers
    warm: Mask
    scored: Mask
    configurations: tuple[Configuration, Configuration]

    def arms(self, statistic: Statistic, used: Mask, log: bool = False) -> TwoArms | None:
        """Returns those of the used events that the statistic can read, or None if an arm has none."""
        used = self.readable(statistic, used)
        kept = slice(None) if used.all() else used
        candidate = self.candidate[kept]
        if candidate.all() or not candidate.any():
            return None
        observations = statistic.of(self.observations)[kept]
        return TwoArms(statistic, observations, candidate, self.users[kept], self.configurations, log)

    def readable(self, statistic: Statistic, used: Mask) -> Mask:
        return used & statistic.usable(self.observations)

    def swapped(self) -> SampledEvents:
        """The same events, with the control as the candidate."""
        return replace(self, candidate=~self.candidate, configurations=self.configurations[::-1])


def time_blocks(candidate: Mask, pairs: Integers | None) -> Integers:
    """Numbers the events by block of time. `pairs` has each one's pair of blocks, if the arms took turns."""
    return np.arange(len(candidate)) * TIME_BLOCKS // len(candidate) if pairs is None else pairs


def randomised_test(candidate: Mask, pairs: Integers | None, sign: int, alpha: float, permutes: bool) -> MeanTest:
    """The test of two means in a confirmation."""
    blocks = time_blocks(candidate, pairs)

    def test(values: Floats, clusterings: Sequence[Integers]) -> Comparison:
        comparison = robust_t_test(values, candidate, [blocks, *clusterings], sign, alpha)
        return (
            with_permutation_test(comparison, values, candidate, clusterings, sign, alpha) if permutes else comparison
        )

    return test


class EventSample:
    """Each event draws a fixed random number, and is kept while that number is below `fraction`.

    The fraction halves as the count doubles. So the sample spans the whole time, and does not depend on the batches.
    """

    def __init__(self, study: Study, configurations: tuple[Configuration, Configuration], capacity: float) -> None:
        self.configurations, self._capacity, self._random = configurations, capacity, np.random.default_rng(0)
        guarded = (each.metric for each in study.guardrails if not each.is_plain)
        self._fields = {*study.statistic.fields, *guarded, *range(len(study.guardrails))}
        self._is_mean = study.objective.is_mean
        self._buffers: dict[tuple[bool, Key], NDArray[Any]] = {}
        """Each column, with room to grow. A key says whether the column is an observation's, and then names it."""
        self._size = 0
        self.seen = 0
        self.fraction = 1.0

    def add(self, trial_slice: TrialSlice, steps: Integers) -> None:
        own, batch = trial_slice.control | trial_slice.candidate, trial_slice.batch
        if not (count := int(np.count_nonzero(own))):
            return
        fields = {key: column for key, column in batch.observations.columns.items() if key in self._fields}
        fields |= {_OBJECTIVE: batch.values[TESTED]} if self._is_mean else {}
        about = {"candidate": trial_slice.candidate, "users": batch.users, "steps": steps, "warm": trial_slice.warm}
        about["scored"] = trial_slice.scored
        part = slice(None) if count == len(own) else own
        columns = {(True, key): column[part] for key, column in fields.items()}
        columns |= {(False, key): column[part] for key, column in about.items()}
        columns[False, "draw"] = self._random.random(count)
        columns[False, "number"] = np.arange(self.seen, self.seen + count)
        self.seen += count
        while self.seen * self.fraction > self._capacity:
            self.fraction /= 2
            kept, self._size = {key: buffer[: self._size] for key, buffer in self._buffers.items()}, 0
            self._append(kept)
        self._append(columns)

    def until_thinning(self, trial_slice: TrialSlice) -> int:
        """Returns how many events to add at once. A look before the sample is halved must see it unhalved."""
        room = self._capacity / self.fraction - self.seen
        if len(trial_slice.batch) <= room:
            return len(trial_slice.batch)
        # The event that halves the sample is added by itself.
        own = np.flatnonzero(trial_slice.control | trial_slice.candidate)
        return len(trial_slice.batch) if len(own) <= room else max(int(own[int(room)]), 1)

    def take_back(self, count: int) -> None:
        """Forgets the latest events, which came after an alarm."""
        self.seen -= count
        self._size = int(np.searchsorted(self._buffers[False, "number"][: self._size], self.seen)) if self._size else 0

    def events(self, since: int = 0, until: float = math.inf) -> SampledEvents | None:
        """Returns those kept of the events from number `since` to before `until`, or None.

        They are valid until the next `add`.
        """
        numbers = self._buffers[False, "number"][: self._size] if self._size else np.empty(0)
        first, end = np.searchsorted(numbers, [since, min(until, self.seen)]).tolist()
        if first >= end:
            return None
        columns = {key: buffer[first:end] for key, buffer in self._buffers.items()}
        observations = Observations(end - first, {key: each for (is_field, key), each in columns.items() if is_field})
        candidate, users, steps, warm, scored = (
            columns[False, key] for key in ("candidate", "users", "steps", "warm", "scored")
        )
        return SampledEvents(observations, candidate, users, steps, warm, scored, self.configurations)

    def _append(self, columns: dict[tuple[bool, Key], NDArray[Any]]) -> None:
        if not columns:
            return
        if self.fraction < 1:
            kept = columns[False, "draw"] < self.fraction
            columns = {key: column[kept] for key, column in columns.items()}
        end = self._size + len(columns[False, "draw"])
        for key, column in columns.items():
            buffer = self._buffers.get(key, column[:0])
            if end > len(buffer) or key not in self._buffers:
                grown = np.empty(2 * end, dtype=column.dtype)
                grown[: self._size] = buffer[: self._size]
                buffer = self._buffers[key] = grown
            buffer[self._size : end] = column
        self._size = end
