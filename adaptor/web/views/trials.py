"""A trial, as a row of a table and as the card of one that is open."""

from __future__ import annotations

from dataclasses import dataclass

from adaptor.core.configuration import Configuration
from adaptor.loop.analyze.progress import OpenTrial
from adaptor.loop.knowledge.journal import TrialStarted
from adaptor.loop.knowledge.search_state import Trial
from adaptor.queries.guardrail_text import ReadingText, reading_text
from adaptor.queries.objective_text import amount
from adaptor.queries.trial_text import changes_of, varied_text
from adaptor.study import Study
from adaptor.web.read_model import ReadModel

MAX_STDERR_LENGTH = 2000


@dataclass(frozen=True, slots=True)
class TrialRow:
    started: TrialStarted
    stage: str
    status: str
    reason: str
    changes: Configuration
    """The active parameters in which the candidate differs from its baseline."""
    events: int
    mean: float | None
    """The objective's value, which may also be a percentile or a formula."""
    control: float | None
    against: str
    costs: list[ReadingText]
    stderr: str
    step: int
    done: float


def stage_of(started: TrialStarted) -> str:
    if started.recheck or started.by_hand:
        return "recheck" if started.recheck else "by hand"
    if started.phase == "search" and started.stage:
        return f"search, varying {varied_text(started.stage)}"
    return started.phase


def row_of(read_model: ReadModel, study: Study, trial: Trial) -> TrialRow:
    started, ended, measured = trial.started, trial.ended, read_model.measured(trial)
    candidate, control = (measured.candidate.plain, measured.control.plain) if measured else (None, None)
    return TrialRow(
        started=started,
        stage=stage_of(started),
        status=ended.status if ended else "open",
        reason=(ended.reason or "") if ended else "",
        changes=changes_of(study, started),
        events=candidate.count if candidate else 0,
        mean=candidate.mean if candidate and candidate.count else None,
        control=control.mean if control and control.count else None,
        against=amount(study.objective, ended.contrast.difference) if ended and ended.contrast else "",
        costs=list(map(reading_text, study.guardrails, measured.readings if measured else ())),
        stderr=(ended.stderr or "").rstrip()[-MAX_STDERR_LENGTH:] if ended else "",
        step=trial.step,
        done=measured.done if isinstance(measured, OpenTrial) else 0.0,
    )
