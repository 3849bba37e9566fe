"""A Python function as the system: one call for each event."""

from __future__ import annotations

import json
import time
import traceback
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from pydantic_core import PydanticSerializationError, to_json

from adaptor.core.configuration import Configuration
from adaptor.core.events import Cursor, EventDemand, Events, MeasurementFailure
from adaptor.targets.base import POLL_SECONDS, SelfApplyingSource
from adaptor.targets.function.return_check import NotAnEventError
from adaptor.targets.on_request import arms_on_request

Measure = Callable[[Configuration], Mapping[str, Any]]

TRACEBACK_CHARACTERS = 4000


class FunctionSource(SelfApplyingSource):
    def __init__(self, measure: Measure, seed: int) -> None:
        self._measure = measure
        self._seed = seed
        self._position = 0
        self._raised: tuple[str, BaseException] | None = None

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        self._position = position

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure:
        events = Events() if self._raised else self._call(demand)
        # What was measured before the function raised is delivered first, so that it is not lost.
        if len(events) or not self._raised:
            return events
        (tag, error), self._raised = self._raised, None
        if not isinstance(error, Exception) or isinstance(error, NotAnEventError):
            raise error
        first = error.__traceback__
        while first and first.tb_frame.f_globals.get("__package__") == __package__:
            first = first.tb_next  # Skip adaptor's own frames.
        frames = traceback.format_exception(type(error), error, first)
        texts = f"{type(error).__name__}: {error}", "".join(frames)[-TRACEBACK_CHARACTERS:]
        reason, stderr = (text.encode(errors="backslashreplace").decode() for text in texts)
        return MeasurementFailure(tag, reason, stderr)

    def _call(self, demand: EventDemand) -> Events:
        events, deadline = Events(), time.monotonic() + POLL_SECONDS
        for arm in arms_on_request(self.directive, demand, self._seed, self._position):
            try:
                events.bodies.append(encode(self._measure(dict(arm.configuration))))
            except BaseException as error:
                self._raised = arm.tag, error
                break
            events.tags.append(arm.tag)
            self._position += 1
            if time.monotonic() >= deadline:
                break
        return events


def encode(event: object) -> bytes:
    """The event as JSON or, failing that, as text that the loop will reject."""
    if isinstance(event, Mapping):
        event = {name: float(value) if isinstance(value, Decimal) else value for name, value in event.items()}
    try:
        return to_json(event, inf_nan_mode="constants", bytes_mode="base64", fallback=_plain)
    except (PydanticSerializationError, ValueError):
        pass
    try:
        # A lone surrogate in some text must not lose the event's metrics.
        return json.dumps(event, ensure_ascii=False, default=_plain).encode(errors="replace")
    except (TypeError, ValueError, RecursionError):
        return ascii(event).encode()


def _plain(value: Any) -> object:
    """Converts numpy's numbers and arrays to Python's, and anything else to its repr."""
    return value.tolist() if hasattr(value, "tolist") else repr(value)
