"""The progress of the open trials. It is stored beside the journal, so that a viewer does not have to read events."""

from __future__ import annotations

from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge.journal import ArmRecord, GuardrailReading, JournalModel, Stamp
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL


class OpenTrial(JournalModel):
    trial: int
    done: float
    """The fraction of its planned events or time that the trial has had, from 0 to 1."""
    candidate: ArmRecord
    control: ArmRecord
    readings: tuple[GuardrailReading, ...]


class Progress(JournalModel):
    at: Stamp
    trials: tuple[OpenTrial, ...]


def open_trial(statistics: TrialStatistics) -> OpenTrial:
    goal = sum(step.candidate + step.control for step in statistics.started.steps)
    done = 1 - (statistics.missing_in_trial(CONTROL) + statistics.missing_in_trial(CANDIDATE)) / goal
    if statistics.seconds_left:
        done = 1 - statistics.seconds_left / sum(step.seconds for step in statistics.started.steps)
    return OpenTrial(
        trial=statistics.started.trial,
        done=max(done, 0),
        candidate=statistics.record(CANDIDATE),
        control=statistics.record(CONTROL),
        readings=tuple(check.reading() for check in statistics.guardrail_checks),
    )
