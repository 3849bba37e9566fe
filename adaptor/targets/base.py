"""What the runner asks of a target."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Directive
from adaptor.core.events import Cursor, EventDemand, Events, MeasurementFailure, TraceExhausted
from adaptor.search.recorded_space import RecordedSpace

POLL_SECONDS = 0.2


@dataclass(frozen=True, slots=True)
class ProbeResult:
    findings: list[str]
    events: Events = field(default_factory=Events)
    """Some of the system as it is."""
    rate: float | None = None
    """The events a second that would reach the loop."""
    varied: Events | None = None
    """Events under several configurations, where the target has any."""


@dataclass(frozen=True, slots=True)
class Backlog:
    """What a reader has yet to read. None stands for not known."""

    events: int | None
    seconds: float | None
    """It has read all that is older than this."""


class Target(ABC):
    """Any call may raise UnavailableError. The runner then goes back to the baseline, and calls again."""

    silence: float | None = None
    """The default for `limits.silence`. None for a target that makes its events, and so is never silent."""
    offers: tuple[RecordedSpace, ...] = ()
    """All that a recording holds. Each search of a recording starts afresh, and tunes its situations in turn."""
    width = 1
    """How many trials it can run side by side. It is read after `start`."""
    listens = False
    """Whether its events come unasked, and so must be read even when the loop has no use for them."""
    keeps_directive = False
    """Whether the system goes on under the last directive once adaptor has left."""

    def probe(self, baseline: Configuration) -> ProbeResult:
        """Reaches the system without changing it."""
        return ProbeResult([])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        """Carries on after the stored events. `identity` differs between any two studies, even of one name."""
        return

    def other_owner(self) -> str | None:
        """What the system was last told by a study of this name from another store, if that was the last word."""
        return None

    @abstractmethod
    def apply(self, directive: Directive) -> None:
        """Returns once the directive is in force."""

    @abstractmethod
    def poll(self, demand: EventDemand) -> Events | MeasurementFailure | TraceExhausted:
        """The next events, perhaps none. Returns within about POLL_SECONDS, so that a run can stop."""

    def drain(self) -> Events:
        """What has been measured since the last poll, and would be lost if the run ended now. It starts nothing."""
        return Events()

    @property
    def cursor(self) -> Cursor:
        """Just after the events that `poll` has returned."""
        return {}

    @property
    def behind(self) -> str | None:
        """Why the events that it delivers are too old to watch a trial by, if they are."""
        return None

    @property
    def lag(self) -> dict[str, Backlog]:
        """By reader, for a target whose events queue up. It asks no server."""
        return {}

    def notes(self) -> list[str]:
        """What the journal should hold since the last call, such as events that are gone for good."""
        return []

    def close(self) -> None:
        return


def draw(seed: int, tag: str, position: int) -> float:
    """A number in [0, 1) by the step and the position alone, so that a resumed run draws as an unbroken one would."""
    return int.from_bytes(hashlib.blake2b(f"{seed}:{tag}:{position}".encode(), digest_size=6).digest()) / 2**48
