"""Which configuration an event belongs to."""

from __future__ import annotations

from adaptor.core.events import FOREIGN, Events, field_of
from adaptor.protocol import TAG_FIELD
from adaptor.targets.http.pages import ResponsePage

UNSETTLED = "unsettled"
"""The tag of an event whose configuration is not known for sure."""


class EventAttribution:
    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        self._echoes = False
        self._caught_up = False

    def change(self) -> None:
        """What the server has gathered so far may be of an earlier configuration."""
        self._caught_up = False

    def events_of(self, page: ResponsePage, in_force: str | None) -> Events:
        """`in_force` is the tag that held, and had settled, during the whole request, if one did."""
        events = Events(page.bodies)
        echoed = [tag if type(tag) is str else "" for tag in field_of(events.decoded.records, TAG_FIELD)]
        # A server that echoes tags leaves one out only when it has none, as after a restart.
        self._echoes = self._echoes or any(tag.startswith(self.prefix) for tag in echoed)
        sure = in_force and not self._echoes and (self._caught_up or not page.gathered)
        events.tags = [self._own(tag) if tag else in_force if sure and in_force else UNSETTLED for tag in echoed]
        self._caught_up = self._caught_up or (in_force is not None and not page.more)
        return events

    def _own(self, echoed: str) -> str:
        return echoed.removeprefix(self.prefix)[:100] if echoed.startswith(self.prefix) else FOREIGN + echoed[:100]
