"""The store's studies, each followed while someone looks at it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from threading import Lock, RLock

from adaptor.core.formatting import suggest
from adaptor.errors import InputError, UnavailableError
from adaptor.stores import open_store
from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.web.live.poller import SLOW, Poller
from adaptor.web.live.surfaces import Surfaces
from adaptor.web.read_model import ReadModel, ReplacedError, chronicle_of, is_cut_off
from adaptor.web.report import report_of

JOURNAL_SECONDS, PULSE_SECONDS, NAMES_SECONDS = 0.25, 1.0, 5.0
PATIENCE_SECONDS = 5.0
GLANCE_SECONDS = 0.2
"""How long a page waits to learn whether the run is alive. Elasticsearch takes longer to tell."""


class UnknownStudyError(InputError):
    pass


class StudyFeed:
    def __init__(self, home: Study, name: str) -> None:
        self.home, self.name = home, name
        self.study = home if name == home.name else None
        """Only the served one has its file, and so its target."""
        self.surfaces = Surfaces(home, name)
        self._read_model = ReadModel(name)
        self._lock = RLock()
        self._has_read = self._seen_alive = False
        self._journal = Poller(home, self._read, JOURNAL_SECONDS)
        self._pulse = Poller(home, self._feel, PULSE_SECONDS)

    @property
    def outage(self) -> str | None:
        return self._journal.outage or (None if self._has_read else "It has not answered yet.")

    @contextmanager
    def read_model(self, fresh: bool = False) -> Iterator[ReadModel]:
        """It holds still meanwhile. While the store is away, it is the last that was read."""
        self._journal.want(PATIENCE_SECONDS, fresh)
        self._pulse.want(GLANCE_SECONDS)
        with self._lock:
            yield self._read_model

    @contextmanager
    def current(self, with_pulse: bool = False) -> Iterator[ReadModel]:
        """For programs, which would not notice that an answer is out of date."""
        answered = self._journal.want(PATIENCE_SECONDS, fresh=True)
        if outage := self._journal.failure or (None if answered else SLOW):
            raise UnavailableError(f"The store is away. {outage}")
        self._pulse.want(PATIENCE_SECONDS if with_pulse else 0)
        with self._lock:
            yield self._read_model

    def documents(self, start: int) -> list[str]:
        with closing(open_store(self.home, create=False)) as store:
            return store.journal(self.name, start)

    def report(self) -> str:
        """From a reading of its own, since the page would stand still while it is written."""
        with closing(open_store(self.home, create=False)) as store:
            return report_of(chronicle_of(store, self.name), self.study)

    def is_alive(self) -> bool:
        """Whether a run has been seen to hold the study, and has not ended since."""
        self._pulse.want(PATIENCE_SECONDS, fresh=not self._seen_alive)
        with self._lock:
            return self._seen_alive and self._read_model.running

    def close(self) -> None:
        for each in (self._journal, self._pulse, self.surfaces):
            each.close()

    def _read(self, store: Store) -> None:
        read_model = self._read_model
        try:
            news = read_model.read(store)
        except ReplacedError:
            news = (read_model := ReadModel(self.name)).read(store)
        with self._lock:
            # Should it fail half-way, the next round starts from nothing.
            self._read_model = ReadModel(self.name)
            read_model.take(news)
            self._read_model, self._has_read = read_model, True

    def _feel(self, store: Store) -> None:
        with self._lock:
            read_model, state = self._read_model, self._read_model.state
            entries, unended = state.entries, bool(state.entries) and state.run_end is None
        cut_off = unended and is_cut_off(store, self.name, entries)
        with self._lock:
            read_model.killed = cut_off and state.entries == entries
            self._seen_alive = unended and not cut_off


class StudyFeeds:
    def __init__(self, home: Study) -> None:
        self.home = home
        self._followed: dict[str, StudyFeed] = {}
        self._lock = Lock()
        self._stored: list[str] = []
        self._names = Poller(home, self._list, NAMES_SECONDS)

    def names(self, patience: float = 0.0, fresh: bool = False) -> list[str]:
        self._names.want(patience, fresh)
        return sorted({self.home.name, *self._stored})

    @property
    def outage(self) -> str | None:
        return self._names.outage

    def followed(self, name: str | None) -> StudyFeed:
        name = self.home.name if name is None else name
        known = name == self.home.name or name in self._followed or name in self._stored
        if not known and name not in (names := self.names(PATIENCE_SECONDS, fresh=True)):
            if self.outage:
                raise UnavailableError(f"The store is away. {self.outage}")
            raise UnknownStudyError(f"The store has no study '{name}'. {suggest(name, names)}")
        with self._lock:
            if name not in self._followed:
                self._followed[name] = StudyFeed(self.home, name)
            return self._followed[name]

    def close(self) -> None:
        self._names.close()
        for each in self._followed.values():
            each.close()

    def _list(self, store: Store) -> None:
        self._stored = store.studies()
