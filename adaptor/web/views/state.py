"""What the study is doing now, in a word and in a sentence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from adaptor.queries.status import activity_of, holdback_of
from adaptor.web.read_model import ReadModel

Run = Literal["never", "running", "ended", "killed"]

_ACTIVITY_WORDS = {
    "screening": "Screening",
    "search": "Searching",
    "confirmation": "Confirming",
    "planning": "Planning",
    "watching": "Watching",
    "approval": "Waiting for approval",
}


@dataclass(frozen=True, slots=True)
class StatusBadge:
    word: str
    tone: Literal["plain", "good", "warn", "bad"]
    alert: str = ""


def run_of(read_model: ReadModel) -> Run:
    if not read_model.state.entries:
        return "never"
    return "killed" if read_model.killed else "running" if read_model.running else "ended"


def state_of(read_model: ReadModel) -> StatusBadge:
    state = read_model.state
    if not state.entries:
        return StatusBadge("Not started", "plain")
    activity, end = activity_of(state), state.run_end
    if state.undelivered:
        retries = "The run keeps trying." if read_model.running else "Once it can be reached, send the baseline again."
        alert = "The system could not be reached, and may still have an earlier baseline or a candidate."
        return StatusBadge("System unreached", "bad", f"{alert} {state.undelivered} {retries}")
    if read_model.killed:
        exposed = state.current_search.open_trials and not (state.paused or state.held)
        trial = " Its trial may still be in force: sending the baseline withdraws it." if exposed else ""
        if exposed and read_model.can_apply is False:
            trial = " If it changed a system, that may still have the trial, and adaptor cannot restore it."
        if holdback_of(state):
            trial = " Its holdback may still have the former baseline."
        alert = f"The run was killed, or has lost its store. Nothing is watching the system.{trial}"
        return StatusBadge("Run killed", "bad", f"{alert} Run the study again to resume.")
    if state.paused:
        down = " No run is active either, so start one after resuming." if end else ""
        meanwhile = "The system has its baseline" if read_model.can_apply else "No trial runs"
        alert = f"An operator has paused the study. {meanwhile} until it is resumed.{down}"
        return StatusBadge("Paused", "warn", alert)
    if end and activity == "finished" and not state.run.watch:
        return StatusBadge("Finished", "plain")
    if end:
        alert = f"The run is down, and nothing is watching the system. Why: {end.reason.rstrip('.')}."
        return StatusBadge("Run down", "warn", f"{alert} Run the study again to resume.")
    if state.held:
        return StatusBadge("On hold", "bad", f"On hold. No trial runs until this is over: {state.held.rstrip('.')}.")
    if activity == "planning" and not state.situation_seen:
        return StatusBadge("Waiting for an event", "good")
    return StatusBadge(_ACTIVITY_WORDS[activity], "warn" if activity == "approval" else "good")
