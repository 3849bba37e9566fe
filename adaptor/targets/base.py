"""What the runner asks of a target."""

from __future__ import annotations

from typing import Protocol

from adaptor.directive import Directive
from adaptor.events import Demand, Events, Failure

POLL_SECONDS = 0.2


class Target(Protocol):
    def apply(self, directive: Directive) -> None:
        """Put the directive in force, or raise AdaptorError."""

    def poll(self, demand: Demand) -> Events | Failure:
        """The next events, perhaps none. Returns within about POLL_SECONDS, so that a run can stop."""

    def close(self) -> None: ...
