"""A trial, as a row of a table and as the card of one that is open."""

from __future__ import annotations

from dataclasses import dataclass

from adaptor.core.configuration import Configuration
from adaptor.loop.analyze.progress import OpenTrial
from adaptor.loop.knowledge.journal import GuardrailReading, TrialStarted
from adaptor.loop.knowledge.search_state import Trial
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail
from adaptor.web.formatting import amount
from adaptor.web.read_model import ReadModel

MAX_STDERR_LENGTH = 2000


@dataclass(frozen=True, slots=True)
class GuardrailCell:
    label: str
    measured: str
    limit: str
    baseline: str
    over: bool


@dataclass(frozen=True, slots=True)
class TrialRow:
    started: TrialStarted
    stage: str
    status: str
    reason: str
    changes: Configuration
    """The parameters in which the candidate differs from its baseline."""
    events: int
    mean: float | None
    control: float | None
    against: str
    costs: list[GuardrailCell]
    stderr: str
    step: int
    done: float


def stage_of(started: TrialStarted) -> str:
    if started.recheck or started.by_hand:
        return "recheck" if started.recheck else "by hand"
    if started.phase == "search" and started.stage:
        return f"search: {' & '.join(started.stage) if len(started.stage) <= 3 else 'all parameters'}"
    return started.phase


def row_of(read_model: ReadModel, study: Study, trial: Trial) -> TrialRow:
    started, ended, measured = trial.started, trial.ended, read_model.measured(trial)
    candidate, control = (measured.candidate.plain, measured.control.plain) if measured else (None, None)
    return TrialRow(
        started=started,
        stage=stage_of(started),
        status=ended.status if ended else "open",
        reason=(ended.reason or "") if ended else "",
        changes={name: value for name, value in started.configuration.items() if value != started.baseline[name]},
        events=candidate.count if candidate else 0,
        mean=candidate.mean if candidate and candidate.count else None,
        control=control.mean if control and control.count else None,
        against=amount(study.objective, ended.contrast.difference) if ended and ended.contrast else "",
        costs=list(map(_cost, study.guardrails, measured.readings if measured else ())),
        stderr=(ended.stderr or "").rstrip()[-MAX_STDERR_LENGTH:] if ended else "",
        step=trial.step,
        done=measured.done if isinstance(measured, OpenTrial) else 0.0,
    )


def _cost(guardrail: Guardrail, reading: GuardrailReading) -> GuardrailCell:
    candidate, baseline = (
        guardrail.show(arm.mean) if arm.count else "-" for arm in (reading.candidate, reading.baseline)
    )
    over = bool(reading.candidate.count) and reading.candidate.mean > guardrail.limit
    return GuardrailCell(guardrail.label, candidate, guardrail.show(guardrail.limit), baseline, over)
