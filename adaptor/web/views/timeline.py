"""The journal, an entry a line."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from adaptor.core.formatting import counted
from adaptor.loop.knowledge import actions, journal
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.queries.status import forecast_warning
from adaptor.web.formatting import number, place, settings

Tone = Literal["routine", "plain", "good", "bad", "person"]


@dataclass(frozen=True, slots=True)
class Line:
    entry: int
    time: float
    position: int
    text: str
    tone: Tone


def line_of(entry: journal.Entry, state: StudyState) -> Line | None:
    """`knowledge` has taken the entry in."""
    if isinstance(entry, journal.Watching) and entry.windows:
        return None  # only a mark for a restart, of which days of watching leave thousands
    text, tone = _of_the_run(entry) or _of_a_search(entry, state) or _of_a_baseline(entry)
    return Line(state.entries - 1, entry.at.time, entry.at.position, text, tone)


def wish(action: actions.Action | None) -> str:
    match action:
        case actions.Abort():
            return f"abort trial {action.trial}"
        case actions.Approve() | actions.Reject():
            return f"{action.action} the winner of trial {action.trial}"
        case actions.RollBack():
            return f"roll back to baseline {action.to}{place(action.situation)}"
        case actions.Propose():
            return f"try {settings(action.configuration) or 'the baseline'}"
        case actions.Drop():
            return f"drop job {action.job}"
        case actions.Move():
            return f"move job {action.job} to place {action.place}"
        case actions.Resend():
            return "send the baseline again"
        case actions.AcceptPlan():
            return "accept the plan"
    return action.action if action else "do something unknown"


def _of_the_run(entry: journal.Entry) -> tuple[str, Tone] | None:
    match entry:
        case journal.RoundOpened():
            return f"The search was set up, for at most {counted(entry.budget, 'trial')} a situation.", "plain"
        case journal.RunStarted():
            return "A run started.", "plain"
        case journal.RunEnded():
            return f"The run ended: {entry.reason.rstrip('.')}.", "plain"
        case journal.Held():
            return f"On hold: {entry.reason}", "bad"
        case journal.Released():
            return "No longer on hold.", "plain"
        case journal.Undelivered():
            return f"The system could not be reached: {entry.reason}", "bad"
        case journal.Delivered():
            return "The system was reached again.", "plain"
        case journal.Acted():
            refusal = f" Refused: {entry.refusal}" if entry.refusal else ""
            return f"An operator asked to {wish(entry.action)}.{refusal}", "person"
        case journal.Paused() | journal.Resumed():
            return f"The study was {entry.kind}.", "routine"
        case journal.Noted():
            return entry.note, "plain"
        case journal.SituationEntered():
            return f"The system's situation is now {settings(entry.situation) or 'known'}.", "routine"
    return None


def _of_a_search(entry: journal.Entry, state: StudyState) -> tuple[str, Tone] | None:
    match entry:
        case journal.ModelFitted():
            return f"The effects were ranked on {counted(entry.model.events, 'event')}.", "routine"
        case journal.Queued():
            return f"The queue holds {counted(len(entry.jobs), 'job')}.", "routine"
        case journal.Forecasted():
            return "The promising jobs fit again." if entry.forecast.fits else forecast_warning(entry.forecast), "plain"
        case journal.PlanAccepted():
            return f"The plan is in force, at exploitation {entry.exploitation:g}.", "plain"
        case journal.TrialStarted():
            phase = "recheck of the former baseline" if entry.recheck else entry.phase
            text = f"Trial {entry.trial} ({phase}) started{place(entry.situation)}: {settings(entry.configuration)}."
            return text, "plain" if entry.phase == "confirmation" else "routine"
        case journal.StepStarted():
            share = state.trials[entry.trial - 1].started.steps[entry.step].share
            return f"Trial {entry.trial} went to {share:.0%} of the traffic.", "routine"
        case journal.RanShort():
            return f"The recording had only {counted(entry.candidate, 'more event')} of the candidate.", "routine"
        case journal.TrialEnded() if entry.status == "completed":
            own = entry.candidate.plain
            return (
                f"Trial {entry.trial} completed: mean {number(own.mean)} over {counted(own.count, 'event')}.",
                "routine",
            )
        case journal.TrialEnded():
            return f"Trial {entry.trial} ended as {entry.status}: {(entry.reason or '').rstrip('.')}.", "bad"
        case journal.SearchEnded():
            best = f"Its best: {settings(entry.best)}." if entry.best else "It has no winner."
            return f"The search ended{place(entry.situation)}. {best}", "plain"
    return None


def _of_a_baseline(entry: journal.Entry) -> tuple[str, Tone]:
    match entry:
        case journal.ApprovalAsked():
            return f"The winner of trial {entry.trial} waits for approval. {entry.verdict.reason}", "person"
        case journal.Concluded():
            return f"Verdict{place(entry.situation)}: {entry.verdict.reason}", "plain"
        case journal.Promoted():
            return f"Promoted{place(entry.situation)}: {settings(entry.configuration)}.", "good"
        case journal.Watching():
            return f"The baseline is being watched{place(entry.situation)}.", "plain"
        case journal.Alarmed():
            return f"Alarm{place(entry.situation)}: {entry.reason.rstrip('.')}.", "bad"
        case journal.RolledBack():
            return f"Rolled back{place(entry.situation)} to {settings(entry.configuration)}: {entry.reason}.", "bad"
        case journal.Reopened():
            purpose = "for an operator's proposal" if entry.by_hand else "to tune again"
            return f"A new search began{place(entry.situation)}, {purpose}.", "plain"
    return f"{entry.kind.replace('_', ' ').capitalize()}.", "routine"
