"""The HTTP source beside an actuator that splits traffic. Only the tag that an event carries can name its arm."""

from __future__ import annotations

import time
from concurrent.futures import Future, wait

from adaptor.core.directive import Directive
from adaptor.core.events import EventDemand, Events, field_of
from adaptor.core.threads import in_background
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.protocol import TAG_FIELD
from adaptor.targets.base import POLL_SECONDS, own_tag
from adaptor.targets.http.endpoints import HttpResponse
from adaptor.targets.http.pages import page_of
from adaptor.targets.http.target import SETUP_ERRORS, HttpSource


class TaggedHttpSource(HttpSource):
    """It reads on through every change, since late events keep their tags. A failed read blames neither arm."""

    is_passive = True
    _response: Future[HttpResponse] | None = None

    def before_apply(self, directive: Directive) -> None:
        pass

    def after_apply(self, directive: Directive) -> None:
        self.directive = directive

    def poll(self, demand: EventDemand) -> Events:
        try:
            events = self._read_on()
        except UnavailableError as error:
            self._next_read = time.monotonic() + self._retry.backoff
            if not self._retry.may_retry():
                self._retry.give_up(error, None)
            return Events()
        self._retry.raise_during_outage()
        return events

    def _read_on(self) -> Events:
        if self._response is None:
            time.sleep(min(max(self._next_read - time.monotonic(), 0), POLL_SECONDS))
            if time.monotonic() < self._next_read:
                return Events()
            query = "" if self._cursor is None else f"cursor={self._cursor}"
            self._response = in_background(self._endpoints.ask, "events_url", "GET", None, query)
        if not wait([self._response], POLL_SECONDS).done:
            return Events()
        finished, self._response = self._response, None
        return self._tagged_events(finished.result())

    def _tagged_events(self, response: HttpResponse) -> Events:
        if not response.ok:
            error = AdaptorError if response.status in SETUP_ERRORS else UnavailableError
            raise error(f"{self._endpoints.name('events_url')} answers {self._endpoints.said(response)}")
        self._retry.record_success(None)
        page = self._advance_cursor(page_of(response, self._endpoints.secrets))
        events, prefix = Events(page.bodies), self._attribution.prefix
        tags = field_of(events.decoded.records, TAG_FIELD)
        events.tags = [own_tag(tag, prefix) if type(tag) is str else "" for tag in tags]
        if not page.more:
            self._has_caught_up = True
            self._next_read = time.monotonic() + max(self._settings.interval, 0 if len(events) else POLL_SECONDS)
        return events
