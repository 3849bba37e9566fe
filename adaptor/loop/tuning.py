"""Knowledge: one search in one situation, and what it measured."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from adaptor.directive import Situation
from adaptor.loop.journal import Alarmed, SearchEnded, TrialEnded, TrialStarted, Watching
from adaptor.search.base import Outcome
from adaptor.stats.model import Cell, Model
from adaptor.stats.summary import Summary
from adaptor.stats.verdict import Verdict


@dataclass(slots=True)
class Trial:
    started: TrialStarted
    step: int = 0
    ended: TrialEnded | None = None


@dataclass(slots=True)
class Tuning:
    situation: Situation
    trials: list[Trial] = field(default_factory=list)
    model: Model | None = None
    search: SearchEnded | None = None
    verdict: Verdict | None = None
    promoted: bool = False
    watching: Watching | None = None
    alarm: Alarmed | None = None
    outdated: bool = False
    """The system has drifted since."""

    @property
    def open_trial(self) -> Trial | None:
        return self.trials[-1] if self.trials and self.trials[-1].ended is None else None

    @property
    def ended(self) -> list[tuple[TrialStarted, TrialEnded]]:
        """But for a recheck, which belongs to the time after an alarm."""
        return [(trial.started, trial.ended) for trial in self.trials if trial.ended and not trial.started.recheck]

    @property
    def confirmation(self) -> TrialEnded | None:
        return next((ended for started, ended in reversed(self.ended) if started.phase == "confirmation"), None)

    @property
    def control(self) -> Summary:
        return sum((ended.control.tested for _, ended in self.ended), Summary())

    @property
    def plain_control(self) -> Summary:
        return sum((ended.control.plain for _, ended in self.ended), Summary())

    @property
    def replaced(self) -> Summary | None:
        """The baseline that its promotion replaced, as the confirmation measured it."""
        return self.confirmation.control.tested if self.promoted and self.confirmation else None

    def baseline_cost(self, guardrail: int) -> Summary:
        return sum((ended.readings[guardrail].control for _, ended in self.ended), Summary())

    def dependence(self, guardrail: int) -> float:
        return self.ended[-1][1].readings[guardrail].dependence if self.ended else 1.0

    def harm(self, sign: int) -> float | None:
        """What its candidates cost more than the baseline would have; None if the baseline was never measured."""
        total, earlier = 0.0, self.plain_control
        for trial in self.trials:
            if trial.ended and trial.ended.candidate.plain.count:
                candidate, control = trial.ended.candidate.plain, trial.ended.control.plain
                control = control if control.count else earlier
                if not control.count:
                    return None
                total += max(candidate.count * sign * (candidate.mean - control.mean), 0.0)
        return total

    def outcomes(self) -> list[Outcome]:
        level, outcomes = self.control.mean, []
        for started, ended in self.ended:
            summary = ended.candidate.tested
            variance = None if summary.variance is None else summary.variance / summary.count
            if ended.contrast:
                summary, variance = replace(summary, mean=level + ended.contrast.difference), ended.contrast.variance
            tried = started.configuration, started.phase, started.stage
            costs = {reading.label: reading.candidate for reading in ended.readings}
            beside = {reading.label: reading.control for reading in ended.readings}
            outcomes.append(Outcome(*tried, ended.status, summary, variance, ended.harmful, costs, beside))
        return outcomes

    def cells(self) -> list[Cell]:
        """What it measured, for other searches to learn from. After drift, that is of a like situation only."""
        situation = (
            self.situation | {"before drift": self.trials[0].started.trial}
            if self.outdated and self.trials
            else self.situation
        )
        cells = [
            Cell(situation, each.configuration, each.summary, each.harmful, each.costs) for each in self.outcomes()
        ]
        cells += [Cell(situation, trial.started.baseline, self.control) for trial in self.trials[:1]]
        return [cell for cell in cells if cell.summary.count]
