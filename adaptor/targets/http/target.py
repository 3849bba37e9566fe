"""The HTTP actuator, which sends configurations, and the HTTP source, which reads events with one request at a time."""

from __future__ import annotations

import json
import time
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm, Directive
from adaptor.core.events import Cursor, EventDemand, Events, MeasurementFailure
from adaptor.core.threads import in_background
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.protocol import TAG_FIELD
from adaptor.study import Study
from adaptor.targets.base import POLL_SECONDS, Actuator, EventSource, ProbeResult, Target
from adaptor.targets.http.attribution import EventAttribution
from adaptor.targets.http.endpoints import KEYS, EndpointKey, Endpoints, HttpResponse
from adaptor.targets.http.pages import ResponsePage, page_of
from adaptor.targets.http.retry import RetryPolicy, with_retries
from adaptor.targets.http.settings import HttpSettings

CURSOR_KEY = "http"
NO_DATA_SECONDS = 300.0
SETUP_ERRORS = (401, 403, 404, 405, 407)
"""These statuses point to a wrong URL or wrong credentials, and not to a bad candidate."""


def open_target(study: Study) -> Target:
    connection = HttpConnection(study, *KEYS)
    return Target(HttpSource(connection), HttpActuator(connection))


class HttpConnection:
    """What the source and the actuator of one system share. `keys` name the URLs that are in use."""

    def __init__(self, study: Study, *keys: EndpointKey) -> None:
        if len(keys) == 1 and (url := getattr(study.target, keys[0], None)):
            # A source or an actuator on its own never uses the other URL, so the study need not give it.
            study = study.with_target(dict.fromkeys(KEYS, url) | dict(study.target or {}))
        self.settings = settings = study.target_settings(HttpSettings)
        self.endpoints = Endpoints(
            settings, study.resolve(settings.ca_file) if settings.ca_file else None, study.target_key
        )
        self.sends_tag = study.target_key == "target"
        """[apply] sends a configuration only when it changes, so a tag that the server echoes would be out of date."""
        self.retry, self._unchecked = RetryPolicy(settings.retries), keys
        self.in_force: Arm | None = None
        """None if the system may have lost its configuration, or may have another."""

    def check_urls(self) -> list[str]:
        """Checks each URL once. Any response to OPTIONS will do: it changes nothing, and few servers implement it."""
        findings, keys, self._unchecked = [], self._unchecked, ()
        for key in keys:
            try:
                response = with_retries(partial(self.endpoints.exchange, key, "OPTIONS"), self.settings.retries)
            except UnavailableError as error:
                raise UnavailableError(f"{error} Check the URL, and that the system is up.") from None
            caveat = f", but with {response.words}" if response.status in (401, 403, 404) else ""
            findings.append(f"{self.endpoints.name(key)} answers{caveat}.")
        return findings


class HttpActuator(Actuator):
    keeps_directive = True

    def __init__(self, connection: HttpConnection) -> None:
        self._connection, self._endpoints, self._prefix = connection, connection.endpoints, ""

    def probe(self, baseline: Configuration) -> ProbeResult:
        return ProbeResult(self._connection.check_urls())

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        self._prefix = f"{identity}."
        self._connection.check_urls()

    def apply(self, directive: Directive) -> MeasurementFailure | None:
        retry = self._connection.retry
        if self._connection.in_force == directive.arm_at(0.0):
            return None
        try:
            return with_retries(partial(self.reapply, directive), retry.allowed_retries)
        except UnavailableError as error:
            return retry.give_up(error, _candidate_tag(directive))

    def reapply(self, directive: Directive) -> MeasurementFailure | None:
        arm = directive.arm_at(0.0)
        if (response := self._send(arm)).ok:
            return None
        # If the baseline is refused too, the study is at fault, and that must not fail one trial after another.
        # Under [apply], the guard around this actuator restores the baseline, and tells the two apart.
        if self._connection.sends_tag and not (_candidate_tag(directive) and self._send(directive.baseline).ok):
            raise AdaptorError(
                f"{self._endpoints.name(KEYS[0])} refuses the baseline: {self._endpoints.said(response)}"
            )
        return MeasurementFailure(arm.tag, f"the system refused it: {self._endpoints.said(response)}")

    def _send(self, arm: Arm) -> HttpResponse:
        self._connection.in_force = None
        tag = {TAG_FIELD: self._prefix + arm.tag} if self._connection.sends_tag else {}
        body = json.dumps(arm.configuration | tag).encode()
        response = self._endpoints.ask(KEYS[0], self._connection.settings.method, body)
        self._connection.in_force = arm if response.ok else None
        return response


@dataclass(slots=True)
class _PendingRead:
    response: Future[HttpResponse]
    tag: str | None
    """The arm in force during the request. None if the configuration changed meanwhile."""


class HttpSource(EventSource):
    def __init__(self, connection: HttpConnection) -> None:
        self._connection, self._endpoints, self._retry = connection, connection.endpoints, connection.retry
        self._settings = settings = connection.settings
        self.no_data_timeout = max(NO_DATA_SECONDS, 2 * (settings.timeout + settings.settle + settings.interval))
        self._attribution, self._changing = EventAttribution(""), False
        self._read: _PendingRead | None = None
        self._next_read = 0.0
        self._cursor: int | None = None
        self._counts_from = 0.0
        """The Unix time at which the table's own `settle` ends."""
        self._has_caught_up = False

    def probe(self, baseline: Configuration) -> ProbeResult:
        untouched = "No configuration was sent and no event read, since a read may use events up."
        return ProbeResult([*self._connection.check_urls(), untouched])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        self._attribution, self._cursor = EventAttribution(f"{identity}."), cursor.get(CURSOR_KEY)
        self._connection.check_urls()

    def before_apply(self, directive: Directive) -> None:
        self.directive = directive
        if self._connection.in_force != self._arm:
            self._changing = True
            self._attribution.change()
            if self._read:
                self._read.tag = None

    def after_apply(self, directive: Directive) -> None:
        if self._changing:
            self._connection.in_force, self._changing = self._arm, False
            self._next_read = time.monotonic() + self._settings.settle
            self._counts_from = time.time() + self._settings.settle

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure:
        try:
            delivery = self._advance()
        except UnavailableError as error:
            # The system may have restarted, so it gets the configuration again before the next read.
            self._connection.in_force, self._next_read = None, time.monotonic() + self._retry.backoff
            return Events() if self._retry.may_retry() else self._retry.give_up(error, _candidate_tag(self.directive))
        self._retry.raise_during_outage()
        return delivery

    @property
    def cursor(self) -> Cursor:
        return {} if self._cursor is None else {CURSOR_KEY: self._cursor}

    @property
    def is_catching_up(self) -> bool:
        """The server may have kept events from before this run."""
        return not self._has_caught_up

    @property
    def _arm(self) -> Arm:
        return self.directive.arm_at(0.0)

    def _advance(self) -> Events | MeasurementFailure:
        if self._read is None:
            time.sleep(min(max(self._next_read - time.monotonic(), 0), POLL_SECONDS))
            if time.monotonic() < self._next_read:
                return Events()
            if self._connection.in_force != self._arm:
                self.before_apply(self.directive)
                if not (refusal := self.actuator.reapply(self.directive)):
                    self.after_apply(self.directive)
                return refusal or Events()
            query = "" if self._cursor is None else f"cursor={self._cursor}"
            self._read = _PendingRead(in_background(self._endpoints.ask, KEYS[1], "GET", None, query), self._arm.tag)
        if not wait([self._read.response], POLL_SECONDS).done:
            return Events()
        read, self._read = self._read, None
        if read.tag is None and (read.response.exception() or not read.response.result().ok):
            return Events()
        return self._events_of(read.response.result(), read.tag)

    def _events_of(self, response: HttpResponse, tag: str | None) -> Events | MeasurementFailure:
        if response.status in SETUP_ERRORS:
            raise AdaptorError(f"{self._endpoints.name(KEYS[1])} answers {self._endpoints.said(response)}")
        self._retry.record_success(tag)
        if not response.ok:
            return MeasurementFailure(self._arm.tag, f"the system gave no events: {self._endpoints.said(response)}")
        page = self._advance_cursor(page_of(response, self._endpoints.secrets))
        events = self._attribution.events_of(page, tag)
        self._has_caught_up = self._has_caught_up or not page.more
        # Events that name their arm count even if they were buffered while the system settled, so that time counts too.
        if not (page.buffered and self._attribution.echoes):
            self.settled_at = max(self.settled_at, self._counts_from if tag else 0.0)
        if tag and not page.more:
            self._next_read = time.monotonic() + max(self._settings.interval, 0 if tag in events.tags else POLL_SECONDS)
        return events

    def _advance_cursor(self, page: ResponsePage) -> ResponsePage:
        """Returns the page, or an empty one if its cursor shows that it was read before."""
        if page.cursor is None:
            return page
        before, self._cursor = self._cursor, page.cursor
        if before is not None and page.cursor < before:
            self.add_notes(f"The system's cursor fell from {before} to {page.cursor}. It may have lost events.")
            self._connection.in_force = None
            self._attribution.change()
        return ResponsePage([]) if page.cursor == before else page


def _candidate_tag(directive: Directive) -> str | None:
    """None while the system has the control or the baseline."""
    split = directive.split
    return split.candidate.tag if split and directive.arm_at(0.0) is split.candidate else None
