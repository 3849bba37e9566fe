"""Timing each call of a Python function, for a formula that reads `seconds`."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

from adaptor.core.configuration import Configuration


class TimedFunction:
    """Adds the call's own duration to its event under `field`, unless the event has that."""

    def __init__(self, measure: Callable[[Configuration], Any], field: str) -> None:
        # Named as in functools.partial, so that a worker process finds the function's module in the same way.
        self.func, self._field = measure, field

    def __call__(self, configuration: Configuration) -> Any:
        began = time.perf_counter()
        event = self.func(configuration)
        seconds = time.perf_counter() - began
        return {self._field: seconds, **event} if isinstance(event, Mapping) else event
