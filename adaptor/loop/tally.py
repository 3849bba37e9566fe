"""Analyze: the events of one trial, counted up to the next moment at which something is decided."""

from __future__ import annotations

import numpy as np

from adaptor.directive import Arm, Split
from adaptor.events import Demand
from adaptor.loop.checks import Check, Stretch, earliest_alarm
from adaptor.loop.confirmation import Confirmation
from adaptor.loop.enough import Enough
from adaptor.loop.guard import Guard
from adaptor.loop.journal import ArmRecord, TrialStarted
from adaptor.loop.losses import Losses
from adaptor.loop.monitor import PLAIN, TESTED, UNKNOWN, Batch
from adaptor.loop.tags import CANDIDATE, CONTROL, trial_tag
from adaptor.loop.tuning import Tuning
from adaptor.loop.worse import ClearlyWorse, HarmCap
from adaptor.stats.dependence import Mask
from adaptor.stats.running import Integers, Running
from adaptor.stats.sketch import Sketch
from adaptor.stats.summary import Summary
from adaptor.study import Study

_NO_SLOT = -1


class Tally:
    def __init__(self, study: Study, started: TrialStarted, situation: int, tuning: Tuning) -> None:
        self.started, self._study, self._situation = started, study, situation
        # A slot is one arm in one step.
        slots = [(step, arm) for step in range(len(started.steps)) for arm in (CONTROL, CANDIDATE)]
        self._slots = {trial_tag(started.trial, *slot): index for index, slot in enumerate(slots)}
        self._warmup = [started.steps[step].warmup for step, _ in slots]
        self._tested = [Running() for _ in slots]
        self._plain = (Running(), Running())
        self._sketches = (Sketch(), Sketch())
        self.losses = (Losses(study), Losses(study))
        alone = not study.rollout.control_keeps_pace
        self.guards = [
            Guard(
                study,
                index,
                level,
                started.samples,
                tuning.baseline_cost(index) if alone else Summary(),
                tuning.dependence(index),
            )
            for index, level in enumerate(started.levels)
        ]
        self.harm = HarmCap(study.objective.sign, tuning.plain_control if alone else Summary())
        confirms = started.phase == "confirmation"
        self.confirmation = Confirmation(study, started.steps) if confirms else None
        self.enough = (
            Enough(study.sampling.adaptive.thresholds) if study.sampling.is_adaptive and not confirms else None
        )
        self.alarm: Check | None = None
        self.begin_step(0)

    def begin_step(self, step: int) -> None:
        self.step, quota = step, self.started.steps[step]
        self._checks: list[Check] = [*self.guards, self.harm]
        if step and not self.confirmation and quota.candidate and self.count(CANDIDATE):
            self._checks += [guard.for_a_step(quota.candidate) for guard in self.guards]
        if self._study.rollout.stop_worse and 0 < quota.share < 1:
            self._checks.append(ClearlyWorse(self._study, quota.candidate))
        if self.enough:
            self.enough.may_stop = step + 1 == len(self.started.steps)
            self._checks.append(self.enough)

    def warm_up_again(self) -> None:
        """The system has had the baseline meanwhile, so coming back is a change."""
        self._warmup[2 * self.step : 2 * self.step + 2] = [self._study.sampling.warmup] * 2

    def take(self, batch: Batch) -> int:
        """Counts events up to the first that calls for a decision, and returns how many that was."""
        slots = np.array([self._slots.get(tag, _NO_SLOT) for tag in batch.tags], dtype=np.int64)
        warming = self._warming(slots)
        arms = [(slots != _NO_SLOT) & ~warming & (slots % 2 == arm) for arm in (CONTROL, CANDIDATE)]
        here = (batch.situations == self._situation) | (batch.situations == UNKNOWN)
        stop = self._end_of_step(slots, batch.valid & here & ~warming)
        stop = min(
            stop, *(losses.until_too_many(batch, own, here) for losses, own in zip(self.losses, arms, strict=True))
        )
        stretch = Stretch(batch, arms[CONTROL] & here, arms[CANDIDATE] & here, slots // 2 == self.step)[:stop]
        if alarm := earliest_alarm(self._checks, stretch):
            stop, self.alarm = alarm
            stretch = stretch[:stop]
        for slot in slots[:stop][warming[:stop]].tolist():
            self._warmup[slot] -= 1
        for losses, own in zip(self.losses, arms, strict=True):
            losses.add(stretch.batch, own[:stop], here[:stop])
        self._add(stretch, slots[:stop])
        return stop

    def missing(self, step: int, arm: int) -> int:
        """The events that this step still needs of this arm, warm-up included."""
        quota = self.started.steps[step]
        missing = (quota.control, quota.candidate)[arm] - self._tested[2 * step + arm].count
        return missing + self._warmup[2 * step + arm] if missing > 0 else 0

    def missing_in_all(self, arm: int) -> int:
        return sum(self.missing(step, arm) for step in range(self.step, len(self.started.steps)))

    @property
    def split(self) -> Split:
        started, step = self.started, self.step
        control = Arm(started.baseline, trial_tag(started.trial, step, CONTROL))
        candidate = Arm(started.configuration, trial_tag(started.trial, step, CANDIDATE))
        return Split(started.trial, control, candidate, started.steps[step].share)

    def demand(self, total: int) -> Demand:
        wanted = []
        checks = [check for check in self._checks if check is not self.harm or self.harm.allowance < np.inf]
        for arm, looking in ((CONTROL, []), (CANDIDATE, checks)):
            counts = [self.losses[arm].events_to_too_many, *(check.events_to_look for check in looking)]
            wanted.append(min(self._warmup[2 * self.step + arm] + min(counts), self.missing(self.step, arm) or total))
        missing = self.missing(self.step, CONTROL), self.missing(self.step, CANDIDATE)
        return Demand(candidate=wanted[CANDIDATE], control=wanted[CONTROL], total=total, missing=missing)

    def count(self, arm: int) -> int:
        return self._plain[arm].count

    def record(self, arm: int) -> ArmRecord:
        tested = sum((running.summary for running in self._tested[arm::2]), Summary())
        plain, quantiles = self._plain[arm].summary, self._sketches[arm].quantiles
        return ArmRecord(tested=tested, plain=plain, unscored=self.losses[arm].count, quantiles=quantiles)

    def by_step(self) -> list[tuple[Summary, Summary]]:
        summaries = [running.summary for running in self._tested]
        return list(zip(summaries[CONTROL::2], summaries[CANDIDATE::2], strict=True))

    def _warming(self, slots: Integers) -> Mask:
        warming = np.zeros(len(slots), dtype=np.bool_)
        for slot, left in enumerate(self._warmup):
            if left:
                warming[np.flatnonzero(slots == slot)[:left]] = True
        return warming

    def _end_of_step(self, slots: Integers, scored: Mask) -> int:
        end = 0
        for arm in (CONTROL, CANDIDATE):
            if missing := self.missing(self.step, arm):
                own = np.flatnonzero(scored & (slots == 2 * self.step + arm))
                needed = missing - self._warmup[2 * self.step + arm]
                end = max(end, int(own[needed - 1]) + 1 if needed <= len(own) else len(slots))
        return end or len(slots)

    def _add(self, stretch: Stretch, slots: Integers) -> None:
        batch = stretch.batch
        for arm, own in enumerate((stretch.control, stretch.candidate)):
            places = np.flatnonzero(own & batch.valid)
            tested, own_slots = batch.values[TESTED, places], slots[places]
            plain = batch.values[PLAIN, places]
            self._plain[arm].add(plain)
            self._sketches[arm].add(plain)
            for slot in set(own_slots.tolist()):
                self._tested[slot].add(tested[own_slots == slot])
        for check in self._checks:
            check.add(stretch)
        if self.confirmation:
            self.confirmation.add(stretch, slots)
