"""The first trials of a search without knowledge: the baseline, and a factorial design around it."""

from __future__ import annotations

import numpy as np

from adaptor.core.configuration import Configuration, Value
from adaptor.search.base import History, Proposal, TrialOutcome, TrialPhase
from adaptor.search.factorial_designs import FactorialDesigns
from adaptor.search.racing import Racing
from adaptor.search.simplification import MAX_ROUNDING, roundest
from adaptor.search.space import Space
from adaptor.study import Study
from adaptor.study.situations import Key, hashable_key

MAX_ATTEMPTS = 20
STEP_LENGTH = 0.25
SWITCH_RATE = 0.4
"""The probability that a step draws a new value for a categorical or two-valued parameter."""
MIN_TRIALS_FOR_BASELINE = 8
"""From this many trials on, one measures the baseline if no control does."""
MAX_STOPPED_CELLS = 2
"""A harmful level is in half of the cells, so the design is given up once this many were aborted or failed."""


class Screening:
    def __init__(self, study: Study, space: Space) -> None:
        self._study, self._space = study, space
        self._designs: dict[Key, list[Configuration]] = {}

    def next_trial(self, history: History, racing: Racing, has_design: bool) -> Proposal | None:
        """Returns None once the screening is over. Without room for a design, it takes one or two steps."""
        phase: TrialPhase = "screening" if has_design else "search"
        if not history.trials and self.needs_baseline(history, racing):
            return Proposal(history.baseline, phase, samples=racing.baseline_size)
        if has_design and (design := self._design(history.baseline, racing.max_screening_runs)):
            excluded, stopped = history.excluded(), sum(t.harmful or t.status == "aborted" for t in history.trials)
            cells = (each for each in design if stopped < MAX_STOPPED_CELLS and hashable_key(each) not in excluded)
            found = next(cells, None)
        else:
            found = None if history.pending else self._next_step(history)
        return Proposal(found, phase, samples=racing.screening_size) if found else None

    def is_under_way(self, history: History, racing: Racing) -> bool:
        """Whether cells of the design are still pending, so that there is no ranking yet."""
        if not history.pending or any(trial.phase != "screening" for trial in history.trials):
            return False
        return any(each in history.pending for each in self._design(history.baseline, racing.max_screening_runs))

    def needs_baseline(self, history: History, racing: Racing) -> bool:
        """Whether to spend a trial on the baseline. That trial cannot do harm, and harm is measured against it."""
        has_control = self._study.rollout.splits_traffic or self._study.guardrails
        is_open = self._space.can_try(history.baseline) and hashable_key(history.baseline) not in history.excluded()
        return is_open and not has_control and racing.trials >= MIN_TRIALS_FOR_BASELINE

    def _design(self, baseline: Configuration, max_runs: float) -> list[Configuration]:
        """A Plackett-Burman design in random order, or nothing if it has too many runs.

        A number has two levels, its baseline and one step from there. Any other parameter has all of its values.
        """
        study, space, key = self._study, self._space, hashable_key(baseline)
        if key not in self._designs:
            random = np.random.default_rng(study.seed)
            levels: dict[str, list[Value]] = {}
            for name, axis in zip(space.names, space.axes, strict=True):
                if axis.ordered:
                    start = axis.position(baseline[name])
                    step = random.choice([-1, 1]) * max(STEP_LENGTH, 1 / (axis.size - 1))
                    moved = axis.value_at(start + step if abs(start + step - 0.5) <= 0.5 + 1e-9 else start - step)
                    levels[name] = list(dict.fromkeys([baseline[name], roundest(axis, moved, MAX_ROUNDING)]))
            designs = FactorialDesigns(study.parameters, study.seed, levels)
            if designs.min_runs > max_runs:
                return []
            runs = space.nearest(designs.plackett_burman(), study.baseline)
            self._designs[key] = runs
        return [each for each in self._designs[key] if each != baseline and len(self._designs[key]) <= max_runs]

    def _next_step(self, history: History) -> Configuration | None:
        """A step that moves every number, and if that is worse than the baseline, one in the opposite direction."""
        study, space = self._study, self._space
        steps = [trial for trial in history.trials if trial.configuration != history.baseline]
        if len(steps) > 1 or (steps and not self._was_worse(history, steps[0])):
            return None
        random, excluded = history.random(study.seed), history.excluded() | {hashable_key(history.baseline)}
        start = space.positions([history.baseline])[0]
        length = np.maximum(STEP_LENGTH, [1 / (axis.size - 1) for axis in space.axes])
        for attempt in range(MAX_ATTEMPTS):
            move = length * random.choice([-1, 1], len(start))
            move = np.where(np.abs(start + move - 0.5) <= 0.5 + 1e-9, move, -move)
            if steps and attempt < MAX_ATTEMPTS / 2:
                move = length * np.sign(start - space.positions([steps[0].configuration])[0])
            switches = random.random(len(start)) < SWITCH_RATE
            switched = np.where(switches, (start + random.random(len(start))) % 1, start)
            for row in space.legal(np.where(space.ordered, start + move, switched)[None], random):
                moved = space.configuration(row, history.baseline)
                for step in space.nearest([self._rounded(moved, history.baseline)], study.baseline):
                    if hashable_key(step) not in excluded:
                        return step
        return None

    def _rounded(self, step: Configuration, baseline: Configuration) -> Configuration:
        moved = (name for name, value in step.items() if value != baseline[name])
        return step | {name: roundest(self._space.parameters[name], step[name], MAX_ROUNDING) for name in moved}

    def _was_worse(self, history: History, step: TrialOutcome) -> bool:
        """Whether the step was worse than the baseline. It counts as worse if either was not measured."""
        baseline = sum((t.summary for t in history.trials if t.configuration == history.baseline), history.control)
        if step.status != "completed" or not baseline.count:
            return True
        return self._study.objective.sign * (step.summary.mean - baseline.mean) > 0
