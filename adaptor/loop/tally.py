"""Analyze: the events of one trial, counted up to the next moment at which something is decided."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adaptor.events import Demand
from adaptor.loop.guard import Guard, Mask
from adaptor.loop.journal import ArmRecord, TrialStarted
from adaptor.loop.monitor import FIRST_COST, PLAIN, TESTED, UNKNOWN, Batch
from adaptor.loop.streak import streaks
from adaptor.loop.tags import CANDIDATE, CONTROL, trial_tag
from adaptor.stats.running import Floats, Integers, Running
from adaptor.stats.summary import Summary
from adaptor.study import Study

_NO_SLOT = -1


def patience(study: Study) -> int:
    """So many events in a row that cannot be scored end a trial, which would otherwise never end."""
    return min(100, 10 * study.sampling.samples)


class Tally:
    def __init__(self, study: Study, started: TrialStarted, situation: int, earlier: Sequence[Summary]) -> None:
        self._started = started
        self._situation = situation
        self._patience = patience(study)
        # A slot is one arm in one step.
        slots = [(step, arm) for step in range(len(started.steps)) for arm in (CONTROL, CANDIDATE)]
        self._slots = {trial_tag(started.trial, *slot): index for index, slot in enumerate(slots)}
        self._warmup = [started.steps[step].warmup for step, _ in slots]
        self._tested = [Running() for _ in slots]
        self._plain = (Running(), Running())
        self._unscored = [0, 0]
        self._streak = [0, 0]
        ranks = started.phase == "confirmation" and study.promotion.test == "mannwhitney"
        self._kept: tuple[list[Floats], list[Floats]] | None = ([], []) if ranks else None
        watched = zip(study.guardrails, started.levels, earlier, strict=True)
        self.guards = [Guard(*each, started.samples) for each in watched]
        self.alarm: Guard | None = None
        self.why_unscored = ["", ""]

    def take(self, batch: Batch, step: int | None) -> int:
        """Counts events up to the first that calls for a decision, and returns how many that was.

        With no step it counts them all: the journal already holds what was decided about them.
        """
        slots = np.array([self._slots.get(tag, _NO_SLOT) for tag in batch.tags], dtype=np.int64)
        warming = self._warming(slots)
        counted = (slots != _NO_SLOT) & ~warming
        arms = [counted & (slots % 2 == arm) for arm in (CONTROL, CANDIDATE)]
        here = (batch.situations == self._situation) | (batch.situations == UNKNOWN)
        scored = batch.valid & here
        stop = len(batch)
        if step is not None:
            stop = min(self._end_of(step, slots, counted & scored), *self._spoilt_at(arms, scored))
            stop = self._alarm_at(batch, [(arm & here)[:stop] for arm in arms], stop)
        for slot in slots[:stop][warming[:stop]].tolist():
            self._warmup[slot] -= 1
        for arm, own in enumerate(arms):
            self._add(arm, batch, slots, np.flatnonzero(own[:stop]), scored)
        for costs, guard in zip(batch.values[FIRST_COST:], self.guards, strict=True):
            guard.add(costs[:stop], *((arm & here)[:stop] for arm in arms))
        return stop

    def missing(self, step: int, arm: int) -> int:
        """The events that this step still needs of this arm, warm-up included."""
        quota = self._started.steps[step]
        missing = (quota.control, quota.candidate)[arm] - self._tested[2 * step + arm].count
        return missing + self._warmup[2 * step + arm] if missing > 0 else 0

    def spoilt_arm(self) -> int | None:
        return next((arm for arm in (CANDIDATE, CONTROL) if self._streak[arm] >= self._patience), None)

    def demand(self, step: int, total: int) -> Demand:
        wanted = []
        for arm, guards in ((CONTROL, []), (CANDIDATE, self.guards)):
            counts = [self._patience - self._streak[arm], *(guard.events_to_look for guard in guards)]
            wanted.append(min(self._warmup[2 * step + arm] + min(counts), self.missing(step, arm) or total))
        needed = self.missing(step, CONTROL) > 0, self.missing(step, CANDIDATE) > 0
        return Demand(candidate=wanted[CANDIDATE], control=wanted[CONTROL], total=total, needed=needed)

    def count(self, arm: int) -> int:
        return self._plain[arm].count

    def record(self, arm: int) -> ArmRecord:
        tested = sum((running.summary for running in self._tested[arm::2]), Summary())
        return ArmRecord(tested=tested, plain=self._plain[arm].summary, unscored=self._unscored[arm])

    def by_step(self) -> list[tuple[Summary, Summary]]:
        summaries = [running.summary for running in self._tested]
        return list(zip(summaries[CONTROL::2], summaries[CANDIDATE::2], strict=True))

    def values(self, arm: int) -> Floats:
        """Kept only for a rank test."""
        return np.concatenate([np.empty(0), *(self._kept[arm] if self._kept else ())])

    def _warming(self, slots: Integers) -> Mask:
        warming = np.zeros(len(slots), dtype=np.bool_)
        for slot, left in enumerate(self._warmup):
            if left:
                warming[np.flatnonzero(slots == slot)[:left]] = True
        return warming

    def _end_of(self, step: int, slots: Integers, scored: Mask) -> int:
        end = 0
        for arm in (CONTROL, CANDIDATE):
            if missing := self.missing(step, arm):
                own = np.flatnonzero(scored & (slots == 2 * step + arm))
                needed = missing - self._warmup[2 * step + arm]
                end = max(end, int(own[needed - 1]) + 1 if needed <= len(own) else len(slots))
        return end

    def _spoilt_at(self, arms: list[Mask], scored: Mask) -> list[int]:
        ends = [len(scored)]
        for arm, own in enumerate([] if scored.all() else arms):
            places = np.flatnonzero(own)
            ends += (places[streaks(~scored[places], self._streak[arm]) >= self._patience][:1] + 1).tolist()
        return ends

    def _alarm_at(self, batch: Batch, arms: list[Mask], stop: int) -> int:
        costs = batch.values[FIRST_COST:, :stop]
        places = [guard.first_alarm(row, *arms) for guard, row in zip(self.guards, costs, strict=True)]
        first = min((place for place in places if place is not None), default=None)
        if first is None:
            return stop
        self.alarm = self.guards[places.index(first)]
        return first + 1

    def _add(self, arm: int, batch: Batch, slots: Integers, places: Integers, scored: Mask) -> None:
        if not len(places):
            return
        unscored = ~scored[places]
        self._streak[arm] = int(streaks(unscored, self._streak[arm])[-1]) if unscored[-1] else 0
        if unscored.any():
            self._unscored[arm] += int(unscored.sum())
            self.why_unscored[arm] = batch.rejections[places[unscored][-1]] or "it is of another situation"
            places = places[~unscored]
        tested, own_slots = batch.values[TESTED, places], slots[places]
        self._plain[arm].add(batch.values[PLAIN, places])
        for slot in set(own_slots.tolist()):
            self._tested[slot].add(tested[own_slots == slot])
        if self._kept:
            self._kept[arm].append(tested)
