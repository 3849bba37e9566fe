"""The steering commands' access to the control API."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from adaptor.cli.terminal import print_json, say
from adaptor.errors import InputError
from adaptor.loop.knowledge.actions import Action
from adaptor.loop.knowledge.journal import ApprovalAsked
from adaptor.queries.action_text import outcome_text
from adaptor.queries.status import RunningTrial, StudyStatus, status_of
from adaptor.runtime.control import act
from adaptor.stores import open_store
from adaptor.stores.base import Store
from adaptor.stores.journal import read_entries, require_started
from adaptor.study import Study, load


class ControlSession:
    """Sends actions to a study, and keeps `state` up to date with the entries that they cause."""

    def __init__(self, study: Study, store: Store, as_json: bool) -> None:
        self._study, self._store, self._as_json = study, store, as_json
        self.state = require_started(store, study)

    @property
    def status(self) -> StudyStatus:
        return status_of(self.state)

    def act(self, action: Action) -> None:
        act(self._store, self._study.name, action, self.state.entries, self._study)
        for entry in read_entries(self._store, self._study.name, self.state.entries):
            self.state.apply(entry)

    def act_and_report(self, action: Action) -> None:
        self.act(action)
        self.say(outcome_text(action, self.state, self.state.run_end is None, self._study.can_apply))

    def say(self, message: str) -> None:
        say(message, stderr=self._as_json)


@contextmanager
def control_session(file: Path, as_json: bool) -> Iterator[ControlSession]:
    """Opens a session on the study file. With `as_json`, the study's status is printed at the end."""
    study = load(file)
    with closing(open_store(study, create=False)) as store:
        session = ControlSession(study, store, as_json)
        yield session
        if reason := session.state.undelivered:
            session.say(f"Warning: the system cannot be reached, and may still have an earlier configuration. {reason}")
        if as_json:
            print_json(session.status)


def select_trial(named: int | None, eligible: Sequence[RunningTrial | ApprovalAsked], state: str) -> int:
    """The trial that --trial names, or else the only eligible one. `state` describes the eligible trials."""
    if named is None and len(eligible) > 1:
        numbers = ", ".join(str(each.trial) for each in eligible)
        raise InputError(f"Trials {numbers} are {state}. Name one with --trial.")
    if named is None and not eligible:
        raise InputError(f"No trial is {state}.")
    return eligible[0].trial if named is None else named
