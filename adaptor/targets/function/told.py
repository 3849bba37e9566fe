"""The event source of ask and tell: it delivers what the caller has measured."""

from __future__ import annotations

from adaptor.core.events import EventDemand, Events, MeasurementFailure
from adaptor.targets.base import SelfApplyingSource


class ToldSource(SelfApplyingSource):
    def __init__(self) -> None:
        self.pending: Events | MeasurementFailure | None = None
        """What the caller has told, until the runner reads it."""

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure:
        delivery, self.pending = self.pending, None
        return Events() if delivery is None else delivery

    def drain(self) -> Events:
        if not isinstance(self.pending, Events):
            return Events()
        events, self.pending = self.pending, None
        return events
