"""An operator's action, from the dashboard to the journal."""

from __future__ import annotations

from contextlib import closing

from adaptor.errors import InputError
from adaptor.loop.knowledge import actions
from adaptor.runtime import control
from adaptor.stores import open_store
from adaptor.web.formatting import place, settings
from adaptor.web.live.study_feeds import StudyFeed
from adaptor.web.read_model import ReadModel
from adaptor.web.rendering import fingerprint

ONLY_THROUGH_A_RUN = (
    "This study is not running, and the dashboard has no file for it, so an action could not reach its system. "
    "To steer it, serve its own study file."
)


def refusal_of(followed: StudyFeed, read_model: ReadModel) -> str | None:
    """Why no action at all can be taken."""
    if not read_model.state.entries:
        return "The study has not run yet."
    return None if followed.study or read_model.running else ONLY_THROUGH_A_RUN


def premise_of(read_model: ReadModel) -> str:
    """What an action takes for granted and does not name: the study, the situation and its baseline."""
    state = read_model.state
    if not state.entries:
        return ""
    return f"{state.identity}.{fingerprint(f'{state.situation}{state.baseline}')}"


def _outdated(premise: str, read_model: ReadModel, action: actions.Action) -> str | None:
    if premise.partition(".")[0] != read_model.state.identity:
        return "It was meant for another study than the one that is here now. Look again."
    if isinstance(action, actions.Propose | actions.AcceptPlan) and premise != premise_of(read_model):
        return "The situation or its baseline has changed meanwhile. Look again."
    return None


def carry_out(followed: StudyFeed, action: actions.Action, premise: str | None = None) -> str:
    """Returns the outcome, once it stands in the journal. A refusal is an InputError."""
    with followed.current() as read_model:
        refusal, known = refusal_of(followed, read_model), read_model.state.entries
        if premise and not refusal:
            refusal = _outdated(premise, read_model, action)
    if refusal or not (followed.study or followed.is_alive()):
        raise InputError(refusal or ONLY_THROUGH_A_RUN)
    with closing(open_store(followed.home, create=False)) as store:
        control.act(store, followed.name, action, known, followed.study)
    with followed.read_model(fresh=True) as read_model:
        if read_model.state.undelivered:
            return "It stands in the journal, but the system cannot be reached, so it may not have changed."
        return _outcome(action, read_model)


def _outcome(action: actions.Action, read_model: ReadModel) -> str:
    down = "" if read_model.running else " No run is under way, so start one."
    match action:
        case actions.Pause():
            return "Paused. No trial runs until you resume, not even after a restart."
        case actions.Resume():
            return f"Resumed.{down}"
        case actions.Resend():
            return "The run is up, and sees to that." if read_model.running else "The system has its baseline."
        case actions.Abort():
            return f"Aborted trial {action.trial}."
        case actions.Approve():
            return f"Promoted the winner of trial {action.trial}."
        case actions.Reject():
            return "Rejected. The baseline stays."
        case actions.RollBack():
            # By its place, since the store may have gone away before the rollback could be read back.
            baseline = read_model.state.baselines_in(action.situation)[: action.to + 1][-1]
            return f"Rolled back{place(action.situation)} to {settings(baseline)}."
        case actions.Propose():
            return f"It is in the queue.{down}"
        case actions.Drop():
            return f"Dropped job {action.job}."
        case actions.Move():
            return f"Moved job {action.job}."
        case actions.AcceptPlan():
            return f"The plan is in force.{down}"
