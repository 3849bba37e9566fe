"""The sentence that describes each journal entry, for the dashboard's timeline, the log and the webhook."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Literal

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import counted, describe, duration, in_situation, relative_to
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.queries.action_text import request_text
from adaptor.queries.objective_text import value_text
from adaptor.queries.status import forecast_warning, holdback_text
from adaptor.queries.trial_text import takes_turns

Tone = Literal["routine", "plain", "good", "bad", "person"]
"""How a timeline shows an entry. It may hide the routine ones; "person" marks those that involve an operator."""
Quote = Callable[[str], str]


def entry_text(entry: journal.Entry, state: StudyState, quote: Quote = str) -> tuple[str, Tone]:
    """Returns the entry's sentence and its tone. `state` must have applied the entry.

    `quote` is applied to every part that may hold users' text: names, values, reasons and notes.
    """

    def values(assigned: Mapping[str, object]) -> str:
        return quote(describe(assigned))

    def settings(configuration: Configuration) -> str:
        return values(state.study.conditions.without_inactive(configuration))

    where = in_situation(getattr(entry, "situation", {}), quote)
    reason = quote((getattr(entry, "reason", None) or "").rstrip("."))
    match entry:
        case journal.RoundOpened():
            allowed = state.study.search_events
            amount = counted(allowed, "event") if allowed else f"at most {counted(entry.budget, 'trial')}"
            return f"The search was set up, with {amount} in each situation.", "plain"
        case journal.RunStarted():
            return "A run started.", "plain"
        case journal.RunEnded():
            return f"The run ended: {reason}.", "plain"
        case journal.Held():
            return f"On hold: {reason}.", "bad"
        case journal.Released():
            return "No longer on hold.", "plain"
        case journal.Undelivered():
            return f"The system could not be reached: {reason}.", "bad"
        case journal.Delivered():
            return "The system was reached again.", "plain"
        case journal.Acted():
            refusal = f" Refused: {quote(entry.refusal)}" if entry.refusal else ""
            return f"An operator asked to {quote(request_text(entry.action))}.{refusal}", "person"
        case journal.Noted():
            return quote(entry.note), "plain"
        case journal.SituationEntered():
            return f"The system's situation is now {values(entry.situation) or 'known'}.", "routine"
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
            text = f"Trial {entry.trial} ({phase}) started{where}: {settings(entry.configuration)}."
            return text, "plain" if entry.phase == "confirmation" else "routine"
        case journal.StepStarted():
            started = state.trials[entry.trial - 1].started
            share = started.share_at(entry.step)
            if takes_turns(started):
                arm = "its candidate" if share else "the baseline, as its control"
                return f"Trial {entry.trial} gave the next turn to {arm}.", "routine"
            if started.looks and not started.steps[entry.step - 1].is_ramp:
                return f"Trial {entry.trial} has no clear result yet, and goes on to its next look.", "routine"
            return f"Trial {entry.trial} went to {share:.0%} of the traffic.", "routine"
        case journal.Elapsed():
            subject = f"Trial {entry.trial}" if entry.trial else "The baseline"
            return f"{subject} {'warmed up' if entry.warm_up else 'ran'} for {duration(entry.seconds)}.", "routine"
        case journal.RanShort():
            return f"The recording had only {counted(entry.candidate, 'more event')} of the candidate.", "routine"
        case journal.TrialEnded(status="completed"):
            candidate, control = entry.candidate.plain, entry.control.plain
            if not candidate.count:
                return f"Trial {entry.trial} completed without a value of the objective.", "routine"
            value = value_text(state.study.objective, candidate.mean, quote)
            versus = f", {relative_to(candidate.mean, control.mean, 'the control')}" if control.count else ""
            events = counted(candidate.count, "event")
            return f"Trial {entry.trial} completed: {value} over {events}{versus}.", "routine"
        case journal.TrialEnded():
            started = state.trials[entry.trial - 1].started
            trial = f"Trial {entry.trial} of {settings(started.configuration)}{in_situation(started.situation, quote)}"
            return f"{trial} ended as {entry.status}: {reason}.", "bad"
        case journal.SearchEnded():
            best = f"Its best configuration is {settings(entry.best)}." if entry.best else "It has no winner."
            return f"The search ended{where}{f' early: {reason}' if reason else ''}. {best}", "plain"
        case journal.ApprovalAsked():
            won = f"Trial {entry.trial} of {settings(entry.configuration)} won{where}"
            return f"{won}, and waits for adaptor approve or adaptor reject. {quote(entry.verdict.reason)}", "person"
        case journal.Concluded():
            return f"Verdict{where}: {quote(entry.verdict.reason)}", "plain"
        case journal.Promoted():
            return f"Promoted {settings(entry.configuration)}{where}.", "good"
        case journal.Watching() if entry.reason:
            return f"The holdback ended{where}, since {reason}. The baseline is watched without it.", "bad"
        case journal.Watching():
            holdback = f" {holdback_text(entry.holdback)}." if entry.holdback else ""
            return f"The baseline is being watched{where}.{holdback}", "plain"
        case journal.Alarmed():
            return f"Alarm{where}: {reason}.", "bad"
        case journal.RolledBack():
            change = f"from {settings(entry.undone)} to {settings(entry.configuration)}"
            return f"Rolled back{where} {change}: {reason}.", "bad"
        case journal.Reopened():
            purpose = "for an operator's proposal" if entry.by_hand else "to tune again"
            return f"A new search began{where}, {purpose}.", "plain"
        case journal.Paused() | journal.Resumed():
            return f"The study was {entry.kind}.", "routine"
