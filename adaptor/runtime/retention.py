"""Applying `store.keep_days` between the steps of a run or a worker, a little at a time."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from adaptor.errors import AdaptorError, ClaimLostError, UnavailableError
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stores.base import Store
from adaptor.stores.retention import first_needed
from adaptor.study import Study
from adaptor.study.store import PluginStoreSettings

DAY_SECONDS = 86_400
CHECK_SECONDS = 60.0
"""The longest time between two looks for old events. With a short retention it is a tenth of that."""
STEP_SECONDS = 0.02
"""A step asks the store for no further deletion after this long, so that a backlog does not hold up a trial."""

logger = logging.getLogger("adaptor")


class Retention:
    def __init__(self, study: Study, store: Store, warn: Callable[[str], None] = logger.warning) -> None:
        # A store of another package may have a key of the same name, with a meaning of its own.
        days = None if isinstance(study.store, PluginStoreSettings) else getattr(study.store, "keep_days", None)
        self._seconds: float | None = days and days * DAY_SECONDS
        self._name, self._store, self._warn = study.name, store, warn
        self._due = 0.0
        self._last_failure = ""

    def step(self, state: StudyState | None = None) -> None:
        """Deletes some old events, if that is due.

        A run passes its state, all of which must be stored. A worker has none, and deletes only archived events.
        """
        if time.monotonic() >= self._due:
            deadline = time.monotonic() + STEP_SECONDS
            self.delete_until(lambda: time.monotonic() > deadline, state)

    def delete_until(self, must_stop: Callable[[], bool], state: StudyState | None) -> None:
        """Deletes old events until none is left or `must_stop`. A failure to delete does not end the run."""
        if self._seconds is None:
            return
        store, name, before = self._store, self._name, time.time() - self._seconds
        needed = first_needed(state) if state else 0
        try:
            while (needed > 0 and store.delete_events(name, needed, before)) | store.delete_archived(name, before):
                if must_stop():
                    return
        except ClaimLostError:
            raise
        except UnavailableError:
            pass  # The next write meets the same outage, and reports it.
        except AdaptorError as error:
            if str(error) != self._last_failure:
                self._warn(f"store.keep_days: old events could not be deleted, so the store keeps growing. {error}")
            self._last_failure = str(error)
        self._due = time.monotonic() + min(CHECK_SECONDS, self._seconds / 10)
