"""An operator's action, from the dashboard to the journal."""

from __future__ import annotations

from contextlib import closing

from adaptor import steering
from adaptor.errors import InputError
from adaptor.loop import actions
from adaptor.stores import open_store
from adaptor.web.chronicle import Chronicle
from adaptor.web.live.followed import Followed
from adaptor.web.rendering import fingerprint
from adaptor.web.wording import place, settings

ONLY_THROUGH_A_RUN = (
    "This study is not running, and the dashboard has no file for it, so an action could not reach its system. "
    "To steer it, serve its own study file."
)


def refusal_of(followed: Followed, chronicle: Chronicle) -> str | None:
    """Why no action at all can be taken."""
    if not chronicle.knowledge.entries:
        return "The study has not run yet."
    return None if followed.study or chronicle.running else ONLY_THROUGH_A_RUN


def premise_of(chronicle: Chronicle) -> str:
    """What an action takes for granted and does not name: the study, the situation and its baseline."""
    knowledge = chronicle.knowledge
    if not knowledge.entries:
        return ""
    return f"{knowledge.identity}.{fingerprint(f'{knowledge.situation}{knowledge.baseline}')}"


def _outdated(premise: str, chronicle: Chronicle, action: actions.Action) -> str | None:
    if premise.partition(".")[0] != chronicle.knowledge.identity:
        return "It was meant for another study than the one that is here now. Look again."
    if isinstance(action, actions.Propose | actions.AcceptPlan) and premise != premise_of(chronicle):
        return "The situation or its baseline has changed meanwhile. Look again."
    return None


def carry_out(followed: Followed, action: actions.Action, premise: str | None = None) -> str:
    """Returns the outcome, once it stands in the journal. A refusal is an InputError."""
    with followed.current() as chronicle:
        refusal, known = refusal_of(followed, chronicle), chronicle.knowledge.entries
        if premise and not refusal:
            refusal = _outdated(premise, chronicle, action)
    if refusal or not (followed.study or followed.is_alive()):
        raise InputError(refusal or ONLY_THROUGH_A_RUN)
    with closing(open_store(followed.home, create=False)) as store:
        steering.act(store, followed.name, action, known, followed.study)
    with followed.chronicle(fresh=True) as chronicle:
        if chronicle.knowledge.undelivered:
            return "It stands in the journal, but the system cannot be reached, so it may not have changed."
        return _outcome(action, chronicle)


def _outcome(action: actions.Action, chronicle: Chronicle) -> str:
    down = "" if chronicle.running else " No run is under way, so start one."
    match action:
        case actions.Pause():
            return "Paused. No trial runs until you resume, not even after a restart."
        case actions.Resume():
            return f"Resumed.{down}"
        case actions.Resend():
            return "The run is up, and sees to that." if chronicle.running else "The system has its baseline."
        case actions.Abort():
            return f"Aborted trial {action.trial}."
        case actions.Approve():
            return f"Promoted the winner of trial {action.trial}."
        case actions.Reject():
            return "Rejected. The baseline stays."
        case actions.RollBack():
            # By its place, since the store may have gone away before the rollback could be read back.
            baseline = chronicle.knowledge.baselines_in(action.situation)[: action.to + 1][-1]
            return f"Rolled back{place(action.situation)} to {settings(baseline)}."
        case actions.Propose():
            return f"It is in the queue.{down}"
        case actions.Drop():
            return f"Dropped job {action.job}."
        case actions.Move():
            return f"Moved job {action.job}."
        case actions.AcceptPlan():
            return f"The plan is in force.{down}"
