"""Polling a store in a background thread, so that no request blocks on the store."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from threading import Condition, Thread

from adaptor.errors import AdaptorError
from adaptor.stores import open_store
from adaptor.stores.base import Store
from adaptor.study import Study

IDLE_SECONDS = 30.0
"""Polling stops after this long without a request."""
STALE_SECONDS = 5.0
SLOW = "It is slow to answer."

logger = logging.getLogger("adaptor")


class Poller:
    def __init__(
        self, home: Study, poll: Callable[[Store], None], seconds: float, idle_seconds: float | None = None
    ) -> None:
        """Calls `poll` with the store every `seconds`. `home` is any study that uses the store.

        `idle_seconds` replaces IDLE_SECONDS.
        """
        self._home, self._poll, self._seconds, self._idle_seconds = home, poll, seconds, idle_seconds
        self._changed = Condition()
        self._thread: Thread | None = None
        self._last_request = self._refresh_requested = 0.0
        self._began = self._done = -STALE_SECONDS
        """The start times of the latest poll, and of the latest finished poll."""
        self._closed = False
        self._store: Store | None = None
        self.failure: str | None = None

    @property
    def outage(self) -> str | None:
        """Why the data that was polled may be out of date, or None if it is current."""
        overdue = self._began > self._done and time.monotonic() - self._began > STALE_SECONDS
        return self.failure or (SLOW if overdue else None)

    def request(self, timeout: float = 0.0, fresh: bool = False) -> bool:
        """Starts polling, or keeps it going. If the poller was idle, or with `fresh`, a poll starts at once.

        Waits until `timeout` seconds after that poll was requested, and returns whether it has finished.
        """
        with self._changed:
            self._last_request = now = time.monotonic()
            if self._closed:
                return False
            if fresh or self._thread is None:
                self._refresh_requested = now
                self._changed.notify_all()
            if self._thread is None:
                self._thread = Thread(target=self._run, daemon=True)
                self._thread.start()
            requested = self._refresh_requested
            return self._changed.wait_for(lambda: self._done >= requested, max(requested + timeout - now, 0))

    def close(self) -> None:
        with self._changed:
            self._closed, thread = True, self._thread
            self._changed.notify_all()
        if thread:
            thread.join(STALE_SECONDS)

    def _run(self) -> None:
        while True:
            self._began = time.monotonic()
            self._poll_once()
            with self._changed:
                self._done = self._began
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._closed or self._refresh_requested > self._done, self._seconds)
                if self._closed or time.monotonic() - self._last_request > (self._idle_seconds or IDLE_SECONDS):
                    self._close_store()
                    self._thread = None
                    return

    def _poll_once(self) -> None:
        try:
            self._store = self._store or open_store(self._home, create=False)
            self._poll(self._store)
            self.failure = None
        except (AdaptorError, OSError) as error:
            self.failure = str(error)
        except Exception as error:  # if the thread died, the page would go stale without a warning
            if self.failure is None:
                logger.exception("The dashboard failed to read the store.")
            self.failure = f"The dashboard failed to read it ({type(error).__name__}); see its log."
        # An SQLite file may be created or replaced at any time, which an open connection would not notice.
        if self.failure or self._home.store.type == "sqlite":
            self._close_store()

    def _close_store(self) -> None:
        with suppress(AdaptorError):
            if self._store:
                self._store.close()
        self._store = None
