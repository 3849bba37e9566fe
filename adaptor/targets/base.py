"""The two interfaces to a system, EventSource and Actuator, and the Target that is composed of one of each.

A run makes these calls, all from one thread:

1. `start`, on the source and then on the actuator, and `actuator.other_owner`.
2. For each new directive, and again after an outage: `source.before_apply`, `actuator.apply`, `source.after_apply`.
3. Repeatedly in between: `actuator.keep_alive`, `source.poll`, and `notes` on both.
4. `close` on both, also after an error, and also if `start` was never called.

`adaptor check` calls only `probe` and `close`. Any call may raise UnavailableError: the runner then goes back to the
baseline, and tries again. Any other error ends the run.
"""

from __future__ import annotations

import hashlib
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from adaptor.core.capabilities import Capabilities
from adaptor.core.configuration import Configuration
from adaptor.core.directive import Directive
from adaptor.core.events import FOREIGN, Cursor, EventDemand, Events, MeasurementFailure, TraceExhausted
from adaptor.search.recorded_space import RecordedSpace
from adaptor.targets.clock import MeasurementClock, with_seconds

if TYPE_CHECKING:
    from adaptor.study import Study

POLL_SECONDS = 0.2
UNSETTLED = "unsettled"
"""The tag of an event whose configuration is not known for sure."""


@dataclass(frozen=True, slots=True)
class ProbeResult:
    """What `adaptor check` learns about a system."""

    findings: list[str]
    """Sentences for the user."""
    events: Events = field(default_factory=Events)
    """A sample under the system's present configuration."""
    rate: float | None = None
    """The events a second that would reach the loop."""
    varied: Events | None = None
    """A sample under several configurations, if the source has one."""
    in_time_order: bool = True
    """False if a sample has one partition after the other, so that simultaneous events are far apart."""


@dataclass(frozen=True, slots=True)
class Backlog:
    """What a reader has yet to read. None stands for unknown."""

    events: int | None
    seconds: float | None
    """The reader has read every event that is older than this."""


class TargetPart:
    """The life cycle that event sources and actuators share. An object that is both gets each call once."""

    _notes: Sequence[str] = ()

    @classmethod
    def capabilities(cls, table: Mapping[str, Any]) -> Capabilities:
        """What this part can do, given its table of the study file, which is not validated yet.

        It is called whenever a study is loaded, so the class's module should import heavy libraries late.
        """
        return Capabilities(splits_traffic=False, sequential_because="reaches one system")

    def probe(self, baseline: Configuration) -> ProbeResult:
        """Reaches the system without changing it. Of an actuator's result, only the findings are used."""
        return ProbeResult([])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        """Connects, and resumes after the stored events.

        `identity` differs between any two studies, even of one name. `position` is the number of stored events, and
        `cursor` is the source's cursor that was stored with the last of them, or empty.
        """

    def add_notes(self, *notes: str) -> None:
        """Queues sentences for the journal, such as a warning that events were lost."""
        self._notes = [*self._notes, *notes]

    def notes(self) -> list[str]:
        """Returns the notes that were added since the last call."""
        notes, self._notes = list(self._notes), ()
        return notes

    def close(self) -> None:
        """Releases connections and processes. It leaves the system's configuration as it is."""


class EventSource(TargetPart, ABC):
    """Measures a system. A subclass implements `poll`, and is registered in the entry-point group `adaptor.sources`."""

    directive: Directive
    """The directive in force, whichever actuator applied it. It is set before the first poll."""
    actuator: Actuator
    """The target's actuator. A source that sees signs of a restart calls its `reapply`."""
    no_data_timeout: float | None = None
    """The default of `limits.silence`, in seconds. None for a source that produces its events on request."""
    recorded_spaces: tuple[RecordedSpace, ...] = ()
    """A recording's configurations, by situation. Each search of it starts afresh, and tunes the situations in turn."""
    concurrency = 1
    """How many trials can run in parallel. It is read after `start`."""
    is_passive = False
    """Whether events arrive unrequested, and so must be read even while the loop needs none."""
    settled_at = 0.0
    """The Unix time from which events count: the last change of configuration or shares, plus `apply.settle`.

    It is set before `after_apply`, and is in the past if only the tags changed. Until then a source is not polled,
    unless it is passive: its events are then marked UNSETTLED.
    """
    observes_settling = False
    """True for a source that compares its events' own times with `settled_at`. It is polled as usual meanwhile."""

    @classmethod
    def open_source(cls, study: Study) -> EventSource:
        """Returns `cls(study)`. The constructor checks its keys with `study.target_settings`, and does not connect."""
        return cls(study)  # type: ignore[call-arg]

    def before_apply(self, directive: Directive) -> None:
        """The actuator is about to apply the directive. Until `after_apply`, the configuration is uncertain."""

    def after_apply(self, directive: Directive) -> None:
        """The directive is now in force. This is not called if applying it failed."""
        self.directive = directive

    @abstractmethod
    def poll(self, demand: EventDemand) -> Events | MeasurementFailure | TraceExhausted:
        """Returns the next events, perhaps none, within about POLL_SECONDS, so that a run can stop promptly.

        Each event has the tag of the arm that produced it, or UNSETTLED. Where traffic is not split, the arm in force
        is `self.directive.arm_at(0.0)`. A source that produces events on request stays within `demand`.
        If `study.reads_seconds`, a source that knows how long an event took gives it the field `adaptor_seconds`.
        """

    def drain(self) -> Events:
        """Returns the events that are measured already, and would be lost if the run ended now. It starts nothing."""
        return Events()

    @property
    def cursor(self) -> Cursor:
        """The position just after the events returned so far. It is stored with them, and passed to `start`."""
        return {}

    @property
    def behind(self) -> str | None:
        """Why the delivered events are too old to monitor a trial, or None. No trial runs while there is a reason."""
        return None

    @property
    def is_catching_up(self) -> bool:
        """Whether the next poll may return events that have queued up, so that the clock cannot tell their pace."""
        return self.behind is not None

    @property
    def lag(self) -> dict[str, Backlog]:
        """The backlog of each reader, where events queue up. It must not make a request to a server."""
        return {}


class Actuator(TargetPart, ABC):
    """Configures a system. A subclass implements `apply`, and is registered in the group `adaptor.actuators`."""

    keeps_directive = False
    """Whether the system keeps the last directive after adaptor exits. Only then is a rollback sent without a run."""

    @classmethod
    def open_actuator(cls, study: Study) -> Actuator:
        """Returns `cls(study)`, where `study.target_settings` reads its own keys of the table [apply]."""
        return cls(study)  # type: ignore[call-arg]

    @abstractmethod
    def apply(self, directive: Directive) -> MeasurementFailure | None:
        """Returns None once the directive is in force, or a failure if the system cannot take the candidate.

        An actuator that cannot split traffic applies `directive.arm_at(0.0).configuration` to the whole system.
        """

    def reapply(self, directive: Directive) -> MeasurementFailure | None:
        """Like `apply`, for a system that may have lost the directive. It must not skip an unchanged configuration."""
        return self.apply(directive)

    def keep_alive(self) -> None:
        """Renews a directive that would expire. It is called before each poll, so an unmonitored trial does expire."""

    def other_owner(self) -> str | None:
        """Describes the system's latest directive if a study of this name in another store sent it, or returns None."""
        return None


class SelfApplyingSource(EventSource, Actuator):
    """A source that passes the configuration to each measurement, as to a function, so there is nothing to apply."""

    def apply(self, directive: Directive) -> None:
        return None


class Target:
    """An event source and an actuator, called in the order that the module's docstring gives."""

    def __init__(self, source: EventSource, actuator: Actuator, settle: float = 0.0) -> None:
        self.source, self.actuator, source.actuator = source, actuator, actuator
        self._parts: list[TargetPart] = [source] if source is actuator else [source, actuator]  # type: ignore[comparison-overlap]
        self._failure: MeasurementFailure | None = None
        self._settle = settle
        self._shares: list[tuple[Configuration, float]] | None = None
        """What the system has, or None if that is not known."""
        self._clock: MeasurementClock | None = None
        self._charged_until = 0.0
        if source.no_data_timeout:
            source.no_data_timeout += settle

    @classmethod
    def of(cls, source: SelfApplyingSource) -> Target:
        return cls(source, source)

    def probe(self, baseline: Configuration) -> ProbeResult:
        results = [part.probe(baseline) for part in self._parts]
        return replace(results[0], findings=[finding for result in results for finding in result.findings])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        for part in self._parts:
            part.start(identity, position, cursor)

    def time_events(self) -> None:
        """From now on, each event that lacks `adaptor_seconds` gets it. A replay's pace is not its system's."""
        self._clock = None if self.source.recorded_spaces else MeasurementClock()

    def apply(self, directive: Directive) -> None:
        """If the system cannot take the candidate, the next poll returns that failure."""
        before, self._shares, self._failure = self._shares, None, None
        self.source.before_apply(directive)
        self._failure = self.actuator.apply(directive)
        if self._failure is None:
            self._shares = _shares_of(directive)
            if self._shares != before:
                self.begin_settling()
            self.source.after_apply(directive)
            self._charged_until = time.monotonic()
            if self._clock:
                self._clock.begin(directive.arm_at(0.0).tag)

    def begin_settling(self) -> None:
        self.source.settled_at = time.time() + self._settle

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure | TraceExhausted:
        self.actuator.keep_alive()
        failure, self._failure = self._failure, None
        if failure:
            return failure
        unsettled = self.source.settled_at - time.time() if self._settle and not self.source.observes_settling else 0
        if unsettled > 0 and not self.source.is_passive:
            time.sleep(min(unsettled, POLL_SECONDS))
            return Events()
        if isinstance(self.source, SelfApplyingSource) and not self.source.is_passive:
            self._charged_until = time.monotonic()  # Such a system stands still between polls.
        is_backlog = self._clock is not None and self.source.is_catching_up
        delivery = self.source.poll(demand)
        if unsettled > 0 and isinstance(delivery, Events):
            delivery.tags = [UNSETTLED] * len(delivery)
        return self._timed(delivery, is_backlog) if isinstance(delivery, Events) else delivery

    def drain(self) -> Events:
        events = self.source.drain()
        return self._timed(events, is_backlog=False) if len(events) else events

    def _timed(self, events: Events, is_backlog: bool) -> Events:
        if self._clock is None:
            return events
        since, self._charged_until = self._charged_until, time.monotonic()
        self._clock.charge(min(self._charged_until - since, time.time() - self.source.settled_at))
        return with_seconds(events, self._clock.shares(events.tags, is_backlog), UNSETTLED)

    def notes(self) -> list[str]:
        return [note for part in reversed(self._parts) for note in part.notes()]

    def close(self) -> None:
        with ExitStack() as stack:
            for part in reversed(self._parts):
                stack.callback(part.close)


def _shares_of(directive: Directive) -> list[tuple[Configuration, float]]:
    """Each configuration that gets traffic, with its share. Tags are left out, since a new one changes nothing."""
    split = directive.split
    if split and (split.further or 0 < split.share < 1):
        shares = [(lane.candidate.configuration, lane.share) for lane in split.lanes]
        return [(split.control.configuration, 1 - sum(share for _, share in shares)), *shares]
    return [(directive.arm_at(0.0).configuration, 1.0)]


def own_tag(wire_tag: str, prefix: str) -> str:
    """Removes this study's prefix. Another study's tag, or a client's default, is marked as foreign instead."""
    if wire_tag.startswith(prefix):
        return wire_tag[len(prefix) :][:100]
    return FOREIGN + wire_tag[:100] if wire_tag else ""


def draw(seed: int, tag: str, position: int) -> float:
    """A number in [0, 1) that depends only on the arguments, so that a resumed run draws as an unbroken one would."""
    return int.from_bytes(hashlib.blake2b(f"{seed}:{tag}:{position}".encode(), digest_size=6).digest()) / 2**48
