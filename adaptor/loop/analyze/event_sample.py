"""The events of one trial, or of one window of watching, for the tests that need more than running sums.

Beyond its capacity it keeps a random sample, which bounds its memory.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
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
_ABOUT = "candidate", "users", "steps", "scored"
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

    @property
    def all(self) -> Mask:
        """Marks every event, whether or not it is scored."""
        return np.ones(len(self.candidate), dtype=np.bool_)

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

    def __init__(
        self,
        study: Study,
        configurations: tuple[Configuration, Configuration],
        capacity: float,
        has_warm_up: bool = False,
    ) -> None:
        """The warm-up's events are left out unless `has_warm_up` is set, so that they cannot displace the others."""
        self.configurations, self._capacity, self._bits = configurations, capacity, np.random.PCG64(0)
        self._random = np.random.Generator(self._bits)
        guarded = (each.metric for each in study.guardrails if not each.is_plain)
        self._fields = {*study.statistic.fields, *guarded, *range(len(study.guardrails))}
        self._is_mean, self._has_warm_up = study.objective.is_mean, has_warm_up
        self._observations, self._about = _Table(), _Table()
        self.seen = 0
        self.fraction = 1.0

    def takes(self, trial_slice: TrialSlice) -> Mask:
        """Marks the events that count as seen by the sample."""
        return (trial_slice.control | trial_slice.candidate) & (trial_slice.warm | self._has_warm_up)

    def add(self, trial_slice: TrialSlice, steps: Integers) -> None:
        own, batch = self.takes(trial_slice), trial_slice.batch
        if not (count := int(np.count_nonzero(own))):
            return
        draws, numbers = self._random.random(count), np.arange(self.seen, self.seen + count)
        self.seen += count
        while self.seen * self.fraction > self._capacity:
            self.fraction /= 2
            if self._about.size:
                kept = self._about.rows(slice(None))["draws"] < self.fraction
                self._observations.keep(kept)
                self._about.keep(kept)
        drawn: slice | Mask = slice(None)
        taken: slice | Integers = slice(None)
        if self.fraction < 1 or count < len(own):
            taken = np.flatnonzero(own)[drawn := draws < self.fraction]
        fields = {key: column for key, column in batch.observations.columns.items() if key in self._fields}
        fields |= {_OBJECTIVE: batch.values[TESTED]} if self._is_mean else {}
        about = trial_slice.candidate, batch.users, steps, trial_slice.scored
        self._observations.append({key: column[taken] for key, column in fields.items()})
        columns: dict[Key, NDArray[Any]] = {key: column[taken] for key, column in zip(_ABOUT, about, strict=True)}
        self._about.append(columns | {"draws": draws[drawn], "numbers": numbers[drawn]})

    def until_thinning(self, trial_slice: TrialSlice) -> int:
        """Returns how many events to add at once. A look before the sample is halved must see it unhalved."""
        room = self._capacity / self.fraction - self.seen
        if len(trial_slice.batch) <= room:
            return len(trial_slice.batch)
        # The event that halves the sample is added by itself.
        own = np.flatnonzero(self.takes(trial_slice))
        return len(trial_slice.batch) if len(own) <= room else max(int(own[int(room)]), 1)

    def take_back(self, count: int) -> None:
        """Forgets the latest events, which came after an alarm. If they are added again, they draw as before."""
        self._bits.advance(-count)
        self.seen -= count
        self._observations.size = self._about.size = self._kept_before(self.seen)

    def events(self, since: int = 0, until: float = math.inf) -> SampledEvents | None:
        """Returns those kept of the events from number `since` to before `until`, or None.

        They are valid until the next `add`.
        """
        first, end = self._kept_before(since), self._kept_before(min(until, self.seen))
        if first >= end:
            return None
        observations, about = (
            Observations(end - first, self._observations.rows(slice(first, end))),
            self._about.rows(slice(first, end)),
        )
        candidate, users, steps, scored = (about[key] for key in _ABOUT)
        return SampledEvents(observations, candidate, users, steps, scored, self.configurations)

    def _kept_before(self, number: float) -> int:
        return int(np.searchsorted(self._about.rows(slice(None))["numbers"], int(number))) if self._about.size else 0


class _Table:
    """Columns of equal length, with room to grow."""

    def __init__(self) -> None:
        self._buffers: dict[Key, NDArray[Any]] = {}
        self.size = 0

    def rows(self, part: slice) -> dict[Key, NDArray[Any]]:
        return {key: buffer[: self.size][part] for key, buffer in self._buffers.items()}

    def keep(self, kept: Mask) -> None:
        columns, self.size = {key: column[kept] for key, column in self.rows(slice(None)).items()}, 0
        self.append(columns)

    def append(self, columns: Mapping[Key, NDArray[Any]]) -> None:
        end = self.size + max(map(len, columns.values()), default=0)
        for key, column in columns.items():
            buffer = self._buffers.setdefault(key, column[:0])
            if end > len(buffer):
                self._buffers[key] = np.empty(2 * end, dtype=column.dtype)
                self._buffers[key][: self.size] = buffer[: self.size]
            self._buffers[key][self.size : end] = column
        self.size = end
