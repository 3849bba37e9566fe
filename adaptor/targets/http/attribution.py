"""Which configuration an event belongs to."""

from __future__ import annotations

from adaptor.core.events import Events, field_of
from adaptor.protocol import TAG_FIELD
from adaptor.targets.base import UNSETTLED, own_tag
from adaptor.targets.http.pages import ResponsePage


class EventAttribution:
    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self.echoes = False
        self._caught_up = False

    def change(self) -> None:
        """Marks a change of configuration: the events that the server has buffered may be from the earlier one."""
        self._caught_up = False

    def events_of(self, page: ResponsePage, in_force: str | None) -> Events:
        """Tags the page's events. `in_force` is the arm that was settled during the whole request, if one was."""
        events = Events(page.bodies)
        echoed = [tag if type(tag) is str else "" for tag in field_of(events.decoded.records, TAG_FIELD)]
        # A server that echoes tags leaves one out only when it has none, as after a restart.
        self.echoes = self.echoes or any(tag.startswith(self.prefix) for tag in echoed)
        inferred = in_force if not self.echoes and (self._caught_up or not page.buffered) else None
        events.tags = [own_tag(tag, self.prefix) if tag else inferred or UNSETTLED for tag in echoed]
        self._caught_up = self._caught_up or (in_force is not None and not page.more)
        return events
