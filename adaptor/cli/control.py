"""What the commands that steer a study have in common."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from adaptor.cli.terminal import console, print_json, text
from adaptor.loop.knowledge.actions import Action
from adaptor.queries.status import StudyStatus, status_of
from adaptor.runtime.control import act
from adaptor.stores import open_store
from adaptor.stores.base import Store
from adaptor.stores.journal import begun_study, read_entries
from adaptor.study import Study, load


class ControlSession:
    def __init__(self, study: Study, store: Store, as_json: bool) -> None:
        self._study, self._store, self._as_json = study, store, as_json
        self.state = begun_study(store, study)

    @property
    def status(self) -> StudyStatus:
        return status_of(self.state)

    def act(self, action: Action) -> None:
        act(self._store, self._study.name, action, self.state.entries, self._study)
        for entry in read_entries(self._store, self._study.name, self.state.entries):
            self.state.apply(entry)

    def say(self, words: str) -> None:
        console(stderr=self._as_json).print(text(words), soft_wrap=True)

    @property
    def once_it_runs(self) -> str:
        return " No run is under way: start one with adaptor run." if self.state.run_end else ""


@contextmanager
def desk_of(file: Path, as_json: bool) -> Iterator[ControlSession]:
    study = load(file)
    with closing(open_store(study, create=False)) as store:
        desk = ControlSession(study, store, as_json)
        yield desk
        if reason := desk.state.undelivered:
            desk.say(f"Warning: the system cannot be reached, and may still have an earlier configuration. {reason}")
        if as_json:
            print_json(desk.status)
