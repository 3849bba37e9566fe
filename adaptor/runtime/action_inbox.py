"""Reading operators' actions from the store, and passing them to the loop."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from pydantic import ValidationError

from adaptor.errors import UnavailableError
from adaptor.loop.knowledge.actions import parse_action
from adaptor.loop.machine import Loop
from adaptor.stores.base import Store

LOOK_SECONDS = 0.2


class ActionInbox:
    def __init__(self, store: Store, study: str) -> None:
        self._store, self._study = store, study
        self._last_read = -math.inf
        self._unread: Sequence[str] = ()
        self.outage: str | None = None
        """Why the store cannot be read, or None. No trial may run meanwhile, since no operator could stop it."""

    def has_pending(self, loop: Loop) -> bool:
        """Whether an action awaits delivery. It asks the store at most once every LOOK_SECONDS."""
        if not self._unread and time.monotonic() - self._last_read >= LOOK_SECONDS:
            try:
                self._unread, self.outage = self._store.actions(self._study, loop.state.actions), None
            except UnavailableError as error:
                self.outage = str(error)
            self._last_read = time.monotonic()
        return bool(self._unread)

    def deliver(self, loop: Loop) -> None:
        if not self.has_pending(loop):
            return
        documents, self._unread = self._unread, ()
        for document in documents:
            try:
                action = parse_action(document)
            except ValidationError:
                action = None
            loop.act(action, time.time())
