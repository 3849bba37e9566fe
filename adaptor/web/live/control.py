"""The dashboard's control API: checks an operator's action, and sends it to the study."""

from __future__ import annotations

from contextlib import closing

from adaptor.errors import InputError
from adaptor.loop.knowledge import actions
from adaptor.queries.action_text import outcome_text
from adaptor.runtime import control
from adaptor.stores import open_store
from adaptor.web.live.study_feeds import StudyFeed
from adaptor.web.read_model import ReadModel
from adaptor.web.rendering import fingerprint

NEEDS_ACTIVE_RUN = (
    "This study is not running, and the dashboard has no file for it, so an action could not reach its system. "
    "To steer it, serve its own study file."
)


def refusal_of(feed: StudyFeed, read_model: ReadModel) -> str | None:
    """Why every action would be refused, or None if the study accepts actions."""
    if not read_model.state.entries:
        return "The study has not run yet."
    return None if feed.study or read_model.running else NEEDS_ACTIVE_RUN


def precondition_of(read_model: ReadModel) -> str:
    """A fingerprint of what an action assumes without naming it: the study, the situation and its baseline."""
    state = read_model.state
    if not state.entries:
        return ""
    return f"{state.identity}.{fingerprint(f'{state.situation}{state.baseline}')}"


def _check_precondition(precondition: str, read_model: ReadModel, action: actions.Action) -> str | None:
    if precondition.partition(".")[0] != read_model.state.identity:
        return "It was meant for another study than the one that is here now. Look again."
    if isinstance(action, actions.Propose | actions.AcceptPlan) and precondition != precondition_of(read_model):
        return "The situation or its baseline has changed meanwhile. Look again."
    return None


def perform_action(feed: StudyFeed, action: actions.Action, precondition: str | None = None) -> str:
    """Returns the outcome in words, once the action is in the journal. Raises InputError if it is refused.

    `precondition` is what `precondition_of` returned when the operator saw the page.
    """
    with feed.current() as read_model:
        refusal, known = refusal_of(feed, read_model), read_model.state.entries
        if precondition and not refusal:
            refusal = _check_precondition(precondition, read_model, action)
    if refusal or not (feed.study or feed.is_alive()):
        raise InputError(refusal or NEEDS_ACTIVE_RUN)
    with closing(open_store(feed.home, create=False)) as store:
        control.act(store, feed.name, action, known, feed.study)
    with feed.read_model(fresh=True) as read_model:
        if read_model.state.undelivered:
            return "The action is in the journal, but the system cannot be reached, so it may not have changed."
        return outcome_text(action, read_model.state, read_model.running, read_model.can_apply)
