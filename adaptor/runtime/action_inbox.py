"""The operators' actions, on their way from the store to the loop."""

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
        self._looked = -math.inf
        self._unread: Sequence[str] = ()
        self.outage: str | None = None
        """Why it cannot be read. No trial may run then, since nobody could stop it."""

    def has_news(self, loop: Loop) -> bool:
        if not self._unread and time.monotonic() - self._looked >= LOOK_SECONDS:
            try:
                self._unread, self.outage = self._store.actions(self._study, loop.state.actions), None
            except UnavailableError as error:
                self.outage = str(error)
            self._looked = time.monotonic()
        return bool(self._unread)

    def deliver(self, loop: Loop) -> None:
        if not self.has_news(loop):
            return
        documents, self._unread = self._unread, ()
        for document in documents:
            try:
                action = parse_action(document)
            except ValidationError:
                action = None
            loop.act(action, time.time())
