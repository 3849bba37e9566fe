"""Telling the author of a Python function that it returns a value where adaptor needs an event."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Number
from typing import TYPE_CHECKING, Any

from adaptor.core.configuration import Configuration
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.study import Study


class NotAnEventError(InputError):
    pass


def example_event(study: Study, value: str) -> str:
    """An event with the objective's fields, as Python code."""
    from adaptor.core.events import SECONDS_FIELD

    fields = [field for field in study.statistic.fields if field != SECONDS_FIELD]
    histogram = "{'0.1': 30, '0.5': 48, '+Inf': 50}"
    members = (f"{field!r}: {histogram if field in study.sampling.histograms else value}" for field in fields)
    return f"{{{', '.join(members)}}}"


class CheckedFunction:
    """Checks the function's first return value. A wrong value after that counts as an invalid event."""

    def __init__(self, measure: Callable[[Configuration], Any], example: str) -> None:
        # Named as in functools.partial, so that a worker process finds the function's module in the same way.
        self.func, self._example, self._checked = measure, example, False

    def __call__(self, configuration: Configuration) -> Any:
        event = self.func(configuration)
        if not self._checked and isinstance(event, Number | list | tuple):
            raise NotAnEventError(
                f"The function returned {event!r:.60}, of type {type(event).__name__}. It must return a dictionary "
                f"with the objective and any guardrail's metric, as in: return {self._example}"
            )
        self._checked = True
        return event
