"""Telling the author of a Python function that it returns a value where adaptor needs an event."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Number
from typing import Any

from adaptor.core.configuration import Configuration
from adaptor.errors import InputError


class NotAnEventError(InputError):
    pass


class CheckedFunction:
    """Checks the function's first return value. A wrong value after that counts as an invalid event."""

    def __init__(self, measure: Callable[[Configuration], Any], metric: str) -> None:
        # Named as in functools.partial, so that a worker process finds the function's module in the same way.
        self.func, self._metric, self._checked = measure, metric, False

    def __call__(self, configuration: Configuration) -> Any:
        event = self.func(configuration)
        if not self._checked and isinstance(event, Number | list | tuple):
            raise NotAnEventError(
                f"The function returned {event!r:.60}, of type {type(event).__name__}. It must return a dictionary "
                f"with the objective and any guardrail's metric, as in: return {{{self._metric!r}: value}}"
            )
        self._checked = True
        return event
