"""What the study is doing now, in a word and in a sentence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from adaptor.standing import activity_of
from adaptor.web.chronicle import Chronicle

Run = Literal["never", "running", "ended", "killed"]

_DOING = {
    "screening": "Screening",
    "search": "Searching",
    "confirmation": "Confirming",
    "planning": "Planning",
    "watching": "Watching",
    "approval": "Waiting for approval",
}


@dataclass(frozen=True, slots=True)
class State:
    word: str
    tone: Literal["plain", "good", "warn", "bad"]
    alert: str = ""


def run_of(chronicle: Chronicle) -> Run:
    if not chronicle.knowledge.entries:
        return "never"
    return "killed" if chronicle.killed else "running" if chronicle.running else "ended"


def state_of(chronicle: Chronicle) -> State:
    knowledge = chronicle.knowledge
    if not knowledge.entries:
        return State("Not started", "plain")
    activity, end = activity_of(knowledge), knowledge.run_end
    if knowledge.undelivered:
        retries = "The run keeps trying." if chronicle.running else "Once it can be reached, send the baseline again."
        alert = "The system could not be reached, and may still have an earlier baseline or a candidate."
        return State("System unreached", "bad", f"{alert} {knowledge.undelivered} {retries}")
    if chronicle.killed:
        exposed = knowledge.tuning.open_trials and not (knowledge.paused or knowledge.held)
        trial = " Its trial may still be in force: sending the baseline withdraws it." if exposed else ""
        alert = f"The run was killed, or has lost its store. Nothing is watching the system.{trial}"
        return State("Run killed", "bad", f"{alert} Run the study again to resume.")
    if knowledge.paused:
        down = " The run is down too, so start it again after resuming." if end else ""
        alert = f"An operator has paused the study. The system has its baseline until it is resumed.{down}"
        return State("Paused", "warn", alert)
    if end and activity == "finished" and not knowledge.run.watch:
        return State("Finished", "plain")
    if end:
        alert = f"The run is down, and nothing is watching the system. Why: {end.reason.rstrip('.')}."
        return State("Run down", "warn", f"{alert} Run the study again to resume.")
    if knowledge.held:
        return State("On hold", "bad", f"On hold. No trial runs until this is over: {knowledge.held.rstrip('.')}.")
    if activity == "planning" and not knowledge.situation_seen:
        return State("Waiting for an event", "good")
    return State(_DOING[activity], "warn" if activity == "approval" else "good")
