"""Analyze: the events of the open trial, counted up to the next moment at which something is decided."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from adaptor.events import Demand
from adaptor.loop.guard import Guard
from adaptor.loop.journal import ArmRecord, Step, TrialStarted
from adaptor.loop.monitor import FIRST_COST, PLAIN, TESTED, Batch
from adaptor.loop.streak import streaks
from adaptor.loop.tags import CANDIDATE, CONTROL, trial_tag
from adaptor.stats.guardrails import LOOK_EVERY
from adaptor.stats.running import Floats, Integers, Running
from adaptor.stats.summary import Summary
from adaptor.study import Study

Mask = NDArray[np.bool_]
_ELSEWHERE = -1


def patience(study: Study) -> int:
    """So many rejected events in a row end a trial: an arm that cannot be scored cannot be watched."""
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
        self._rejected = [0, 0]
        self._streak = [0, 0]
        ranks = started.phase == "confirmation" and study.promotion.test == "mannwhitney"
        self._kept: tuple[list[Floats], list[Floats]] | None = ([], []) if ranks else None
        self.guards = [Guard(*each) for each in zip(study.guardrails, started.levels, earlier, strict=True)]
        self.alarm: Guard | None = None
        self.last_rejection = ["", ""]

    def take(self, batch: Batch, step: Step | None) -> int:
        """Counts events up to the first that calls for a decision, and returns how many that was.

        With no step it counts them all: the journal already holds what was decided about them.
        """
        slots = np.array([self._slots.get(tag, _ELSEWHERE) for tag in batch.tags], dtype=np.int64)
        slots[batch.valid & (batch.situations != self._situation)] = _ELSEWHERE
        warming = self._warming(slots)
        arms = [(slots != _ELSEWHERE) & ~warming & (slots % 2 == arm) for arm in (CONTROL, CANDIDATE)]
        scored = [np.flatnonzero(arm & batch.valid) for arm in arms]
        stop = len(batch)
        if step is not None:
            stop = min(self._end_of(step, scored, stop), *(self._spoilt_at(batch, arms, arm) for arm in (0, 1)))
            stop = self._alarm_at(batch, [places[places < stop] for places in scored], stop)
        for slot, count in zip(*np.unique(slots[:stop][warming[:stop]], return_counts=True), strict=True):
            self._warmup[slot] -= int(count)
        self._add(batch, slots, [np.flatnonzero(arm[:stop]) for arm in arms])
        return stop

    def has_finished(self, step: Step) -> bool:
        return self.count(CANDIDATE) >= step.candidate and self.count(CONTROL) >= step.control

    def spoilt_arm(self) -> int | None:
        return next((arm for arm in (CANDIDATE, CONTROL) if self._streak[arm] >= self._patience), None)

    def demand(self, step: int, total: int) -> Demand:
        wanted = []
        quota = self._started.steps[step]
        for arm, goal in ((CONTROL, quota.control), (CANDIDATE, quota.candidate)):
            counts = [self._patience - self._streak[arm]]
            if goal > self.count(arm):
                counts.append(goal - self.count(arm))
            if arm == CANDIDATE and self.guards:
                counts.append(LOOK_EVERY - self.count(arm) % LOOK_EVERY)
            wanted.append(self._warmup[2 * step + arm] + min(counts))
        return Demand(candidate=wanted[CANDIDATE], control=wanted[CONTROL], total=total)

    def count(self, arm: int) -> int:
        return self._plain[arm].count

    def record(self, arm: int) -> ArmRecord:
        tested = sum((running.summary for running in self._tested[arm::2]), Summary())
        return ArmRecord(tested=tested, plain=self._plain[arm].summary, rejected=self._rejected[arm])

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

    def _end_of(self, step: Step, scored: list[Integers], never: int) -> int:
        end = 0
        for arm, goal in ((CONTROL, step.control), (CANDIDATE, step.candidate)):
            missing = goal - self.count(arm)
            if missing > len(scored[arm]):
                return never
            if missing > 0:
                end = max(end, int(scored[arm][missing - 1]) + 1)
        return end

    def _spoilt_at(self, batch: Batch, arms: list[Mask], arm: int) -> int:
        if batch.valid.all():
            return len(batch)
        places = np.flatnonzero(arms[arm])
        spoilt = places[streaks(~batch.valid[places], self._streak[arm]) >= self._patience]
        return int(spoilt[0]) + 1 if len(spoilt) else len(batch)

    def _alarm_at(self, batch: Batch, scored: list[Integers], never: int) -> int:
        counts = self.count(CANDIDATE) + 1 + np.arange(len(scored[CANDIDATE]))
        looks = np.flatnonzero((counts % LOOK_EVERY == 0) | (counts == self._started.steps[-1].candidate))
        if not len(looks):
            return never
        places = scored[CANDIDATE][looks]
        seen = (np.searchsorted(scored[CONTROL], places), looks + 1)
        stop = never + 1
        for costs, guard in zip(batch.values[FIRST_COST:], self.guards, strict=True):
            look = guard.first_alarm((costs[scored[CONTROL]], costs[scored[CANDIDATE]]), seen)
            if look is not None and places[look] + 1 < stop:
                stop, self.alarm = int(places[look]) + 1, guard
        return min(stop, never)

    def _add(self, batch: Batch, slots: Integers, arms: list[Integers]) -> None:
        scored = [places[batch.valid[places]] for places in arms]
        for arm, places in enumerate(arms):
            if len(scored[arm]) < len(places):
                rejected = ~batch.valid[places]
                self._rejected[arm] += int(rejected.sum())
                self._streak[arm] = int(streaks(rejected, self._streak[arm])[-1])
                self.last_rejection[arm] = batch.rejections[places[rejected][-1]] or ""
            elif len(places):
                self._streak[arm] = 0
            tested, own_slots = batch.values[TESTED, scored[arm]], slots[scored[arm]]
            self._plain[arm].add(batch.values[PLAIN, scored[arm]])
            for slot in set(own_slots.tolist()):
                self._tested[slot].add(tested[own_slots == slot])
            if self._kept:
                self._kept[arm].append(tested)
        for costs, guard in zip(batch.values[FIRST_COST:], self.guards, strict=True):
            guard.add(costs[scored[CONTROL]], costs[scored[CANDIDATE]])
