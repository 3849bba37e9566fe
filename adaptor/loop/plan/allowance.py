"""What is left of a search's events, and the size of its next trial within that."""

from __future__ import annotations

import math
from bisect import bisect_right
from copy import copy
from dataclasses import dataclass
from itertools import pairwise

from adaptor.core.formatting import counted
from adaptor.loop.knowledge.journal import QueuedTrial, Step, TrialStarted
from adaptor.loop.knowledge.search_state import SearchState
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.rollout_schedule import (
    baseline_events,
    baseline_step,
    expected_events,
    fewest_events,
    scored_events,
    search_steps,
)
from adaptor.search.base import PLANNED_STRATEGIES, Allowance, Proposal
from adaptor.study import Study
from adaptor.study.tables import DEFAULT_TRIALS

SCORED_PER_SWITCH = 3
"""A trial scores at least this many times the events that its changes of configuration cost."""
RATE_TRIALS = 3


@dataclass(frozen=True, slots=True)
class TrialCosts:
    """Converts between a trial's size, which counts its candidate's scored events, and all the events that it takes."""

    study: Study
    trial: int = 0
    rate: float = 0.0
    """Events per second, or 0 if that is not known. It matters only where the study declares a time."""
    switch_events: float = 0.0
    """The measured number of events that pass unscored for each trial."""

    def events(self, size: int) -> float:
        steps = self._steps(size)
        return round(max(expected_events(steps, self.rate), scored_events(steps) + self.switch_events), 6)

    def size_within(self, events: float) -> int:
        """The largest trial that is expected to take at most this many events, or 0 if none fits."""
        return bisect_right(range(1, int(events) + 1), events, key=self.events)

    @property
    def smallest(self) -> int:
        return max(self.smallest_by_count, self.size_by_time)

    @property
    def smallest_by_count(self) -> int:
        study, fewest = self.study, fewest_events(self.study)
        steps = self._steps(max(fewest, study.rollout.blocks))
        warm_up = sum(step.warmup * (2 if 0 < step.share < 1 else 1) for step in steps)
        # Settling takes time but no events, so it must not leave the search with only a few trials.
        settling = SCORED_PER_SWITCH * self.rate * _switch_seconds(study, steps)
        settling = min(settling, (study.search_events or 0) / DEFAULT_TRIALS)
        scored = max(SCORED_PER_SWITCH * max(warm_up, self.switch_events), settling)
        return max(fewest, int(scored * (0.5 if study.rollout.blocks else study.rollout.steps[-1])))

    @property
    def size_by_time(self) -> int:
        """The candidate's events in a trial that lasts `min_seconds`."""
        shares = self.study.rollout.steps
        return int(self.rate * self.study.sampling.min_seconds * sum(shares) / len(shares))

    def _steps(self, size: int) -> list[Step]:
        return search_steps(self.study, size, self.trial)


class EventBudget:
    """The current search's events at a planning move. The study must have `search_events`."""

    def __init__(self, state: StudyState) -> None:
        self._state, self._study, self._search = state, state.study, state.current_search
        study, search = self._study, self._search
        rate = 0.0 if state.round.offers else _event_rate(study, search)
        self._costs = TrialCosts(study, len(state.trials) + 1, rate, search.switch_events)
        self._events = (study.search_events or 0) - _committed(search, rate)
        if study.allocates_events:
            self._smallest = self._costs.smallest
        else:
            self._smallest = study.sampling.min_samples
        if study.search.events is None:
            # A default must not end a search early only because its trials have to be large.
            trials = max(DEFAULT_TRIALS - len(search.trials), len(search.queue) if search.by_hand else 0)
            room = trials * math.ceil(self._costs.events(self._smallest)) + self._baseline_cost(self._smallest)
            self._events = max(self._events, math.ceil(room)) if trials else self._events
        self._left = self._largest()
        self._planned = 0

    def after(self, planned: TrialStarted) -> EventBudget:
        """What is left for the other members of a group, beside a trial that has not started yet."""
        rest = copy(self)
        rest._events -= expected_events(planned.steps, self._costs.rate)
        rest._left, rest._planned = rest._largest(), self._planned + 1
        return rest

    @property
    def allowance(self) -> Allowance | None:
        return Allowance(self._left, self._smallest) if self._study.allocates_events else None

    @property
    def is_spent(self) -> bool:
        return self._with_baseline(self._smallest) > self._events

    @property
    def shortage(self) -> str | None:
        """Why a search whose events are spent has had too few trials, if it has."""
        search, budget = self._search, self._state.round.budget
        is_planned = self._study.search.strategy in PLANNED_STRATEGIES
        wanted = 0 if search.by_hand else budget if is_planned else min(budget, DEFAULT_TRIALS)
        if len(search.proposed) >= wanted and not any(job.by_hand for job in search.queue):
            return None
        needed = math.ceil(self._costs.events(self._smallest))
        return (
            f"search.events = {self._study.search_events} ran out after {counted(len(search.trials), 'trial')}. "
            f"The smallest trial takes about {counted(needed, 'event')} here, with any control, warm-up and minimum "
            "time. Raise search.events"
        )

    def size_of(self, wanted: Proposal | QueuedTrial) -> int | None:
        """The candidate's events to plan for. None if `sampling.samples` says that."""
        if not self._study.allocates_events:
            return None
        size = wanted.samples
        if isinstance(wanted, QueuedTrial) and wanted.by_hand:
            size = self._costs.size_within((self._study.search_events or 0) / DEFAULT_TRIALS)
        elif size is None:
            trials = self._state.round.budget - len(self._search.proposed) - self._planned
            trials += sum(job.by_hand for job in self._search.queue)
            size = self._costs.size_within((self._events - self._baseline_cost(0)) / max(trials, 1))
        size = max(min(int(size), self._left), self._smallest)
        # Such a trial is sized by its time. A count would prolong it if the traffic fell.
        return self._costs.smallest_by_count if size <= self._costs.size_by_time else size

    def _largest(self) -> int:
        return bisect_right(range(1, int(self._events) + 1), self._events, key=self._with_baseline)

    def _with_baseline(self, size: int) -> float:
        return self._costs.events(size) + self._baseline_cost(size)

    def _baseline_cost(self, size: int) -> float:
        events = baseline_events(self._state, size * self._study.allocates_events)
        return expected_events([baseline_step(self._study, events)], self._costs.rate) if events else 0.0


def _committed(search: SearchState, rate: float) -> float:
    """The events that the search is expected to have used once its open trials have ended."""
    planned = sum(expected_events(trial.started.steps, rate) for trial in search.open_trials)
    return max(search.events, search.events_of_ended + planned)


def _event_rate(study: Study, search: SearchState) -> float:
    """The highest rate in the latest trials, since a trial that was open during a pause seems to have been slow."""
    rates = [0.0]
    for started, ended in search.ended[-RATE_TRIALS:]:
        control, own = (max(arm.exposed.count, arm.plain.count) for arm in (ended.control, ended.candidate))
        events = control + own / started.portion
        if (seconds := ended.at.time - started.at.time) > 0:
            # The time of a switch is only an estimate, so it may exceed what the whole trial took.
            rates.append(events / max(seconds - _switch_seconds(study, list(started.steps)), seconds / 10))
    return max(rates)


def _switch_seconds(study: Study, steps: list[Step]) -> float:
    shares = [step.share for step in steps if step.share in (0, 1)]
    switches = 1 + sum(before != after for before, after in pairwise(shares))
    return switches * study.source_costs.switch_seconds
