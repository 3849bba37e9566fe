"""What the runner asks of a target."""

from __future__ import annotations

from abc import ABC, abstractmethod

from adaptor.directive import Directive
from adaptor.events import Cursor, Demand, Events, Failure

POLL_SECONDS = 0.2


class Target(ABC):
    """Any call may raise UnavailableError. The runner then goes back to the baseline, and calls again."""

    silence: float | None = None
    """The default for `limits.silence`. None for a target that makes its events, and so is never silent."""

    def check(self) -> list[str]:
        """Reaches the system without changing it, and says what it found."""
        return []

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        """Carries on after the stored events. `identity` differs between any two studies, even of one name."""
        return

    @abstractmethod
    def apply(self, directive: Directive) -> None:
        """Returns once the directive is in force."""

    @abstractmethod
    def poll(self, demand: Demand) -> Events | Failure:
        """The next events, perhaps none. Returns within about POLL_SECONDS, so that a run can stop."""

    @property
    def cursor(self) -> Cursor:
        """Just after the events that `poll` has returned."""
        return {}

    @property
    def behind(self) -> str | None:
        """Why the events that it delivers are too old to watch a trial by, if they are."""
        return None

    def notes(self) -> list[str]:
        """What the journal should hold since the last call, such as events that are gone for good."""
        return []

    def close(self) -> None:
        return
