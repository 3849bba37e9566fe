"""The operators' actions, on their way from the store to the loop."""

from __future__ import annotations

import math
import time

from pydantic import ValidationError

from adaptor.errors import UnavailableError
from adaptor.loop.actions import parse_action
from adaptor.loop.machine import Loop
from adaptor.stores.base import Store

LOOK_SECONDS = 0.2


class Inbox:
    def __init__(self, store: Store, study: str) -> None:
        self._store, self._study = store, study
        self._looked = -math.inf
        self.outage: str | None = None
        """Why it cannot be read. No trial may run then, since nobody could stop it."""

    def deliver(self, loop: Loop) -> None:
        if time.monotonic() - self._looked < LOOK_SECONDS:
            return
        try:
            documents, self.outage = self._store.actions(self._study, loop.knowledge.actions), None
        except UnavailableError as error:
            documents, self.outage = [], str(error)
        self._looked = time.monotonic()
        for document in documents:
            try:
                action = parse_action(document)
            except ValidationError:
                action = None
            loop.act(action, time.time())
