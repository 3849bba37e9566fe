"""Work on a store that is repeated in a thread of its own, so that no request waits for the store."""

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
"""With nobody looking for so long, it leaves the store alone."""
STALE_SECONDS = 5.0
SLOW = "It is slow to answer."

logger = logging.getLogger("adaptor")


class Poller:
    def __init__(self, home: Study, work: Callable[[Store], None], seconds: float) -> None:
        """`home` is any study of the store."""
        self._home, self._work, self._seconds = home, work, seconds
        self._changed = Condition()
        self._thread: Thread | None = None
        self._wanted = self._urged = 0.0
        self._began = self._done = -STALE_SECONDS
        """When the last round began, and the last that has ended."""
        self._closed = False
        self._store: Store | None = None
        self.failure: str | None = None

    @property
    def outage(self) -> str | None:
        """Why what it has read may be out of date."""
        silent = self._began > self._done and time.monotonic() - self._began > STALE_SECONDS
        return self.failure or (SLOW if silent else None)

    def want(self, patience: float = 0.0, fresh: bool = False) -> bool:
        """Keeps it going. Waits a while for a round if it had been idle, or for one that begins now if `fresh`.

        Returns whether that round has ended.
        """
        with self._changed:
            self._wanted = now = time.monotonic()
            if self._closed:
                return False
            if fresh or self._thread is None:
                self._urged = now
                self._changed.notify_all()
            if self._thread is None:
                self._thread = Thread(target=self._run, daemon=True)
                self._thread.start()
            urged = self._urged
            return self._changed.wait_for(lambda: self._done >= urged, max(urged + patience - now, 0))

    def close(self) -> None:
        with self._changed:
            self._closed, thread = True, self._thread
            self._changed.notify_all()
        if thread:
            thread.join(STALE_SECONDS)

    def _run(self) -> None:
        while True:
            self._began = time.monotonic()
            self._round()
            with self._changed:
                self._done = self._began
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._closed or self._urged > self._done, self._seconds)
                if self._closed or time.monotonic() - self._wanted > IDLE_SECONDS:
                    self._let_go()
                    self._thread = None
                    return

    def _round(self) -> None:
        try:
            self._store = self._store or open_store(self._home, create=False)
            self._work(self._store)
            self.failure = None
        except (AdaptorError, OSError) as error:
            self.failure = str(error)
        except Exception as error:  # a thread that died would leave a page that looks alive
            if self.failure is None:
                logger.exception("The dashboard failed to read the store.")
            self.failure = f"The dashboard failed to read it ({type(error).__name__}); see its log."
        # A file may be made, or replaced, at any time, and an open one would not show it.
        if self.failure or self._home.store.type == "sqlite":
            self._let_go()

    def _let_go(self) -> None:
        with suppress(AdaptorError):
            if self._store:
                self._store.close()
        self._store = None
