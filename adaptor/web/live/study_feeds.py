"""Live read models of the store's studies. A study is polled only while someone views it."""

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
from adaptor.web.read_model import ReadModel, ReplacedError, load_read_model, was_killed
from adaptor.web.report import report_of

JOURNAL_SECONDS, LIVENESS_SECONDS, NAMES_SECONDS = 0.25, 1.0, 5.0
STORE_TIMEOUT_SECONDS = 5.0
LIVENESS_TIMEOUT_SECONDS = 0.2
"""How long a page waits to learn whether the run is alive. Elasticsearch takes longer to tell."""


class UnknownStudyError(InputError):
    pass


class StudyFeed:
    def __init__(self, home: Study, name: str) -> None:
        self.home, self.name = home, name
        self.study = home if name == home.name else None
        """Only the served study's file is known, so only its target can be reached without a run."""
        self.surfaces = Surfaces(home, name)
        self._read_model = ReadModel(name, self.study)
        self._lock = RLock()
        self._has_read = self._seen_alive = False
        self._journal = Poller(home, self._read, JOURNAL_SECONDS)
        self._liveness = Poller(home, self._check_liveness, LIVENESS_SECONDS)

    @property
    def outage(self) -> str | None:
        return self._journal.outage or (None if self._has_read else "It has not answered yet.")

    @contextmanager
    def read_model(self, fresh: bool = False) -> Iterator[ReadModel]:
        """Yields the read model, locked against updates. During an outage it is the last state that was read."""
        self._journal.request(STORE_TIMEOUT_SECONDS, fresh)
        self._liveness.request(LIVENESS_TIMEOUT_SECONDS)
        with self._lock:
            yield self._read_model

    @contextmanager
    def current(self, with_liveness: bool = False) -> Iterator[ReadModel]:
        """Like `read_model`, but raises UnavailableError instead of yielding stale data, which a program would miss."""
        answered = self._journal.request(STORE_TIMEOUT_SECONDS, fresh=True)
        if outage := self._journal.failure or (None if answered else SLOW):
            raise UnavailableError(f"The store is unreachable. {outage}")
        self._liveness.request(STORE_TIMEOUT_SECONDS if with_liveness else 0)
        with self._lock:
            yield self._read_model

    def documents(self, start: int) -> list[str]:
        with closing(open_store(self.home, create=False)) as store:
            return store.journal(self.name, start)

    def report(self) -> str:
        """Renders the report from a separate read model, so that the dashboard's is not locked meanwhile."""
        with closing(open_store(self.home, create=False)) as store:
            return report_of(load_read_model(store, self.name, self.study), self.study)

    def is_alive(self) -> bool:
        """Whether a run has been seen to hold the study's claim, and has not ended since."""
        self._liveness.request(STORE_TIMEOUT_SECONDS, fresh=not self._seen_alive)
        with self._lock:
            return self._seen_alive and self._read_model.running

    def close(self) -> None:
        for each in (self._journal, self._liveness, self.surfaces):
            each.close()

    def _read(self, store: Store) -> None:
        read_model = self._read_model
        try:
            update = read_model.read(store)
        except ReplacedError:
            update = (read_model := ReadModel(self.name, self.study)).read(store)
        with self._lock:
            # If applying the update fails halfway, the next poll starts from an empty read model.
            self._read_model = ReadModel(self.name, self.study)
            read_model.apply_update(update)
            self._read_model, self._has_read = read_model, True

    def _check_liveness(self, store: Store) -> None:
        with self._lock:
            read_model, state = self._read_model, self._read_model.state
            entries, unended = state.entries, bool(state.entries) and state.run_end is None
        killed = unended and was_killed(store, self.name, entries)
        with self._lock:
            read_model.killed = killed and state.entries == entries
            self._seen_alive = unended and not killed


class StudyFeeds:
    def __init__(self, home: Study) -> None:
        self.home = home
        self._feeds: dict[str, StudyFeed] = {}
        self._lock = Lock()
        self._stored: list[str] = []
        self._names = Poller(home, self._list, NAMES_SECONDS)

    def names(self, timeout: float = 0.0, fresh: bool = False) -> list[str]:
        self._names.request(timeout, fresh)
        return sorted({self.home.name, *self._stored})

    @property
    def outage(self) -> str | None:
        return self._names.outage

    def feed(self, name: str | None) -> StudyFeed:
        name = self.home.name if name is None else name
        known = name == self.home.name or name in self._feeds or name in self._stored
        if not known and name not in (names := self.names(STORE_TIMEOUT_SECONDS, fresh=True)):
            if self.outage:
                raise UnavailableError(f"The store is unreachable. {self.outage}")
            raise UnknownStudyError(f"The store has no study '{name}'. {suggest(name, names)}")
        with self._lock:
            if name not in self._feeds:
                self._feeds[name] = StudyFeed(self.home, name)
            return self._feeds[name]

    def close(self) -> None:
        self._names.close()
        for each in self._feeds.values():
            each.close()

    def _list(self, store: Store) -> None:
        self._stored = store.studies()
