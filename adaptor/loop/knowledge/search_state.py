"""The state of one search in one situation, and what it measured."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, replace

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.reasons import Reason
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.control_correction import (
    corrected_mean,
    corrected_statistic,
    drift_variance,
    with_variance_floor,
)
from adaptor.loop.knowledge.pooled_guardrails import PooledGuardrails
from adaptor.loop.knowledge.pooled_harm import pooled_harm
from adaptor.loop.phases import CONFIRMATION_STARTED, TRANSITIONS, WATCH_ENDED, Phase
from adaptor.search.base import TrialOutcome
from adaptor.search.forecast import Forecast
from adaptor.stats.anova.model import Cell, Model
from adaptor.stats.inference.verdict import Verdict
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary
from adaptor.study.situations import hashable_key

SWITCH_TRIALS = 6
"""The cost of a switch is measured in this many trials or groups. Later, longer ones have other losses as well."""


@dataclass(slots=True)
class Trial:
    started: journal.TrialStarted
    step: int = 0
    ended: journal.TrialEnded | None = None
    job: journal.QueuedTrial | None = None


@dataclass(slots=True)
class SearchState:
    situation: Situation
    is_of_a_mean: bool = True
    """Whether the objective is a mean, and not a percentile or a formula."""
    strategy: str = ""
    pooled: PooledGuardrails | None = None
    """Only a search that counts its events has them, since it may have hundreds of small trials."""
    phase: Phase = Phase.SEARCH
    trials: list[Trial] = field(default_factory=list)
    model: Model | None = None
    end_entry: journal.SearchEnded | None = None
    verdict: Verdict | None = None
    promoted: bool = False
    watching: journal.Watching | None = None
    alarm: journal.Alarmed | None = None
    outdated: bool = False
    """Whether the system has drifted since this search."""
    by_hand: bool = False
    """Whether the search only tries what an operator has proposed."""
    awaiting: journal.ApprovalAsked | None = None
    queue: list[journal.QueuedTrial] = field(default_factory=list)
    dropped: list[Configuration] = field(default_factory=list)
    forecast: Forecast | None = None
    exploitation: float | None = None

    # These are updated as trials start and end, since a sweep has thousands of trials.
    open_trials: list[Trial] = field(default_factory=list)
    ended: list[tuple[journal.TrialStarted, journal.TrialEnded]] = field(default_factory=list)
    """The trials in the order in which they ended.

    A recheck is left out, since it belongs to the time after an alarm.
    """
    controls: dict[int, tuple[journal.TrialStarted, journal.TrialEnded]] = field(default_factory=dict)
    """The same with each control once: of a group, only the member that ended last, and so saw all of it."""
    proposed: list[Configuration] = field(default_factory=list)
    """The configurations of the trials that the strategy proposed."""
    control: Summary = field(default_factory=Summary)
    plain_control: Summary = field(default_factory=Summary)
    """The control's objective on its own scale, over every event that has one. Harm is measured against it."""
    zeros: int = 0
    events: int = 0
    """Every event from its first trial to its end, up to the last entry. Those of a pause or a hold do not count."""
    events_of_ended: int = 0
    """The events that the ended trials took after their warm-up, and one for each measurement that failed."""
    switch_events: float = 0.0
    """The other events, for each trial: the warm-up, and those that pass while a change reaches the system."""
    late: dict[int, Summary] = field(default_factory=dict)
    """By trial, the objective of the candidate's events that arrived after its end."""
    _costs: dict[int, Summary] = field(default_factory=dict)
    _values: dict[int, Summary] = field(default_factory=dict)
    _before_group: tuple[Summary, Summary, dict[int, Summary], dict[int, Summary]] | None = None
    _outcomes: list[TrialOutcome] = field(default_factory=list)

    def advance(self, trigger: str) -> None:
        self.phase = TRANSITIONS[self.phase].get(trigger, self.phase)

    def stop_watching(self) -> None:
        self.watching = None
        self.advance(WATCH_ENDED)

    def start(self, trial: Trial) -> None:
        started = trial.started
        self.trials.append(trial)
        self.open_trials.append(trial)
        trial.job = next((job for job in self.queue if job.number == started.job), None)
        self.queue = [job for job in self.queue if job.number != started.job]
        if started.phase == "confirmation":
            self.advance(CONFIRMATION_STARTED)
        elif not started.by_hand:
            self.proposed.append(started.configuration)

    def end(self, trial: Trial, ended: journal.TrialEnded) -> None:
        trial.ended = ended
        self.advance(ended.kind)
        self.open_trials = [each for each in self.open_trials if each is not trial]
        if trial.started.recheck:
            return
        _, fellow = self.controls.get(trial.started.group, (None, None))
        self._pool_control(trial.started, ended)
        if ended.code is Reason.UNSERVED and trial.job:
            self._queue_again(trial.job)
        else:
            self.ended.append((trial.started, ended))
            if self.pooled and trial.started.phase != "confirmation":
                self.pooled.add(trial.started, ended)
            self.zeros += ended.control.zeros + ended.candidate.zeros
        self._count_events(trial.started, ended, counted=_received(fellow.control) if fellow else 0)

    def add_late(self, trial: Trial, late: journal.LateEvents) -> None:
        if self.pooled and trial.ended and trial.started.phase != "confirmation":
            measured = trial.ended.candidate.exposed
            exposed = (
                late.exposed if self.is_of_a_mean else Summary(late.exposed.count * bool(measured.count), measured.mean)
            )
            self.late[late.trial] = self.late.get(late.trial, Summary()) + exposed
            self.pooled.add_late(trial.started, trial.ended, late)

    def has_broken_guardrail(self, configuration: Configuration) -> bool:
        """Whether a configuration has broken one, in one trial or in several. Only small trials need to ask."""
        if not self.pooled:
            return False
        aborted = (started.configuration for started, ended in self.ended if ended.code is Reason.GUARDRAIL)
        return hashable_key(configuration) in self.pooled.ruled_out or configuration in aborted

    def _pool_control(self, started: journal.TrialStarted, ended: journal.TrialEnded) -> None:
        """A member of a group has counted all the control's events that an earlier one did, so it takes its place."""
        if started.group not in self.controls or not self._before_group:
            self._before_group = self.control, self.plain_control, self._costs, self._values
        control, plain, costs, values = self._before_group
        self.controls[started.group] = started, ended
        self.control, self.plain_control = control + ended.control.tested, plain + _exposed(ended.control)
        readings = dict(enumerate(ended.readings)).items()
        self._costs = {index: costs.get(index, Summary()) + (each.cost or each).control for index, each in readings}
        self._values = {index: values.get(index, Summary()) + each.control for index, each in readings}

    def _queue_again(self, job: journal.QueuedTrial) -> None:
        """The trial was never served, so the strategy does not learn of it, and it uses none of the budget."""
        place = next((place for place, each in enumerate(self.queue) if each.number > job.number), len(self.queue))
        self.queue.insert(place, job)
        if not job.by_hand:
            del self.proposed[-1 - self.proposed[::-1].index(job.configuration)]

    def _count_events(self, started: journal.TrialStarted, ended: journal.TrialEnded, counted: int) -> None:
        """`counted` is the number of the control's events that an earlier member of its group had."""
        if started.phase == "confirmation":
            return
        failed = ended.status == "failed"
        self.events_of_ended += failed + _received(ended.candidate) + _received(ended.control) - counted
        self.events = max(self.events + failed, self.events_of_ended)
        if self.ended and len(self.controls) <= SWITCH_TRIALS:
            # Open trials may have had up to all of their events.
            steps = (step for trial in self.open_trials for step in trial.started.steps)
            of_open = sum(step.candidate / step.share if step.share else step.control for step in steps)
            self.switch_events = max(self.events - self.events_of_ended - of_open, 0) / len(self.ended)

    def events_by_share(self, configuration: Configuration) -> list[tuple[float, int]]:
        """The shares at which a configuration has run in completed trials, each with its number of events."""
        found = []
        for started, ended in self.ended:
            left = ended.candidate.plain.count if ended.status == "completed" else 0
            for step in started.steps if started.configuration == configuration else ():
                found.append((step.share, min(step.candidate, left)))
                left -= found[-1][1]
        return found

    @property
    def pending(self) -> list[Configuration]:
        """The configurations of the open and the queued trials."""
        return [trial.started.configuration for trial in self.open_trials] + [job.configuration for job in self.queue]

    @property
    def confirmation(self) -> journal.TrialEnded | None:
        return next((ended for started, ended in reversed(self.ended) if started.phase == "confirmation"), None)

    @property
    def best(self) -> Configuration | None:
        """The search's choice. It is None until the search has ended, and if no trial can win."""
        return self.end_entry.best if self.end_entry else None

    @property
    def best_summary(self) -> Summary:
        """What the search measured of its best, as a candidate or as the control."""
        best = self.best
        own = [each.summary for each in self.outcomes() if each.configuration == best and each.phase != "confirmation"]
        return sum(own, self.control if best and not own else Summary())

    @property
    def replaced(self) -> Summary | None:
        """The baseline that its promotion replaced, as the confirmation measured it."""
        return self.confirmation.control.tested if self.promoted and self.confirmation else None

    def measured(self, configuration: Configuration) -> Summary:
        """Summarises a configuration's scored events in the trials so far, in either arm, on the metric's own scale."""
        arms = [(start.baseline, end.control) for start, end in self.controls.values()]
        arms += [(start.configuration, end.candidate) for start, end in self.ended]
        return sum((arm.plain for tried, arm in arms if tried == configuration), Summary())

    def baseline_cost(self, guardrail: int) -> Summary:
        return self._costs.get(guardrail, Summary())

    def baseline_value(self, guardrail: int) -> Summary:
        """The guardrail's rate, mean or percentile in the controls so far. `baseline_cost` is of its `Cost`."""
        return self._values.get(guardrail, Summary())

    def dependence(self, guardrail: int) -> float:
        reading = self.ended[-1][1].readings[guardrail] if self.ended else None
        return (reading.cost or reading).dependence if reading else 1.0

    def harm(self, sign: int) -> float | None:
        """Returns what the candidates cost beyond the baseline, or None if the baseline was never measured."""
        total, earlier = 0.0, self.plain_control
        trials = [(trial.started, trial.ended) for trial in self.trials if trial.ended]
        if self.pooled:
            small = [each for each in trials if each[0].phase != "confirmation"]
            if (of_small := pooled_harm(small, self.late, earlier, sign)) is None:
                return None
            total, trials = of_small, [each for each in trials if each[0].phase == "confirmation"]
        for _, ended in trials:
            candidate, control = _exposed(ended.candidate), _exposed(ended.control)
            control = control if control.count else earlier
            if ended.harm is not None:
                total += ended.harm
            elif candidate.count and not control.count:
                return None
            else:
                total += max(candidate.count * sign * (candidate.mean - control.mean), 0.0)
        return total

    @property
    def exposed_events(self) -> int:
        """The events that its candidates produced, over which `harm` is summed."""
        late = sum(each.count for each in self.late.values())
        return late + sum(_exposed(trial.ended.candidate).count for trial in self.trials if trial.ended)

    @property
    def uncounted_share(self) -> float:
        """The late events to expect of the last trial and of the next, as a fraction of `exposed_events`."""
        by_group: Counter[int] = Counter()
        for trial in self.trials if self.late else ():
            by_group[trial.started.group] += self.late.get(trial.started.trial, Summary()).count
        return 2 * max(by_group.values()) / max(self.exposed_events, 1) if by_group else 0.0

    def outcomes(self) -> list[TrialOutcome]:
        outcomes = self._corrected_outcomes()
        return [_judged_together(each, self.pooled) for each in outcomes] if self.pooled else outcomes

    def _corrected_outcomes(self) -> list[TrialOutcome]:
        self._outcomes += [_outcome(*each) for each in self.ended[len(self._outcomes) :]]
        pairs = zip(self._outcomes, self.ended, strict=True)
        if not self.is_of_a_mean:
            return [corrected_statistic(each, ended.control.tested, self.control) for each, (_, ended) in pairs]
        if not self.pooled:  # Only a search that counts its events has enough controls to estimate the drift.
            return [corrected_mean(each, ended, self.control, math.inf) for each, (_, ended) in pairs]
        drift = drift_variance([ended.control.tested for _, ended in self.controls.values()], self.control)
        corrected = (corrected_mean(each, ended, self.control, drift) for each, (_, ended) in pairs)
        return [with_variance_floor(each, self.control) for each in corrected]

    def cells(self) -> list[Cell]:
        """Returns its measurements as prior knowledge for other searches.

        After drift, they count as of a similar situation.
        """
        situation = self.situation
        if self.outdated and self.trials:
            situation = situation | {"before drift": self.trials[0].started.trial}
        cells = [
            Cell(situation, each.configuration, each.summary, each.harmful, each.costs, each.is_adaptive(self.strategy))
            for each in self.outcomes()
        ]
        adaptive = all(cell.adaptive for cell in cells)
        cells += [Cell(situation, trial.started.baseline, self.control, adaptive=adaptive) for trial in self.trials[:1]]
        return [cell for cell in cells if cell.summary.count]


def _outcome(started: journal.TrialStarted, ended: journal.TrialEnded) -> TrialOutcome:
    summary, readings = ended.candidate.tested, ended.readings
    events_per_reading = summary.count / max(summary.count - ended.candidate.repeats, 1) if summary.count else 1
    if events_per_reading > 1:
        summary = Summaries.of(summary).at_effective_size(events_per_reading).at(0)
    variance = None if summary.variance is None else summary.variance / summary.count
    if ended.contrast:
        variance = None if ended.contrast.variance is None else ended.contrast.variance * events_per_reading
    return TrialOutcome(
        started.configuration,
        started.phase,
        started.stage,
        ended.status,
        summary,
        variance,
        ended.harmful,
        costs={reading.label: reading.candidate for reading in readings},
        control_costs={reading.label: reading.control for reading in readings},
        over_limit=any(map(_is_over_limit, readings)),
        by_hand=started.by_hand,
    )


def _judged_together(outcome: TrialOutcome, pooled: PooledGuardrails) -> TrialOutcome:
    """One small trial is often over a limit by chance, and never significantly, so all of a configuration's decide."""
    if not outcome.costs or outcome.phase == "confirmation":
        return outcome
    if outcome.status == "completed" and hashable_key(outcome.configuration) in pooled.ruled_out:
        return replace(outcome, status="aborted", harmful=True, over_limit=True)
    over_limit = pooled.is_over_limit(outcome.configuration)
    return outcome if over_limit == outcome.over_limit else replace(outcome, over_limit=over_limit)


def _received(arm: journal.ArmRecord) -> int:
    return arm.plain.count + arm.unscored


def _exposed(arm: journal.ArmRecord) -> Summary:
    """Store format 1 has only the scored events."""
    return arm.exposed if arm.exposed.count else arm.plain


def _is_over_limit(reading: journal.GuardrailReading) -> bool:
    """Whether the candidate measured worse than both its limit and the baseline."""
    baseline = reading.baseline
    return reading.is_over_limit and (not baseline.count or reading.is_beyond(reading.candidate.mean, baseline.mean))
