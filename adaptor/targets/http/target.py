"""Configurations out and events in, over HTTP. One read at a time is in flight."""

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
from adaptor.targets.base import POLL_SECONDS, ProbeResult, Target
from adaptor.targets.http.attribution import EventAttribution
from adaptor.targets.http.endpoints import KEYS, Endpoints, HttpResponse
from adaptor.targets.http.pages import ResponsePage, page_of
from adaptor.targets.http.retry import RetryPolicy, with_retries
from adaptor.targets.http.settings import HttpSettings

CURSOR = "http"
SILENCE_SECONDS = 300.0
_OF_THE_SETUP = (401, 403, 404, 405, 407)


@dataclass(slots=True)
class _Read:
    answer: Future[HttpResponse]
    tag: str | None
    """None once a configuration has been sent while it was under way."""


class HttpTarget(Target):
    keeps_directive = True
    _directive: Directive

    def __init__(self, settings: HttpSettings, endpoints: Endpoints) -> None:
        self._settings, self._endpoints = settings, endpoints
        self.silence = max(SILENCE_SECONDS, 2 * (settings.timeout + settings.settle + settings.interval))
        self._credit, self._troubles = EventAttribution(""), RetryPolicy(settings.retries)
        self._in_force: Arm | None = None
        """None where the system may have lost it, or may have another."""
        self._refusal: MeasurementFailure | None = None
        self._read: _Read | None = None
        self._next_read = 0.0
        self._cursor: int | None = None
        self._notes: list[str] = []

    def probe(self, baseline: Configuration) -> ProbeResult:
        return ProbeResult(
            [*self._reach(), "No configuration was sent and no event read, since a read may use events up."]
        )

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        self._credit, self._cursor = EventAttribution(f"{identity}."), cursor.get(CURSOR)
        self._reach()

    def apply(self, directive: Directive) -> None:
        self._directive, self._refusal = directive, None
        if self._in_force != self._arm:
            try:
                with_retries(self._configure, self._troubles.retries_now)
            except UnavailableError as error:
                self._refusal = self._troubles.give_up(error, self._on_trial)

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure:
        try:
            delivery = self._refusal or self._advance()
        except UnavailableError as error:
            # The system may have restarted, so it gets the configuration again before the next read.
            self._in_force, self._next_read = None, time.monotonic() + self._troubles.pause
            return Events() if self._troubles.may_retry() else self._troubles.give_up(error, self._on_trial)
        self._refusal = None
        self._troubles.raise_while_away()
        return delivery

    @property
    def cursor(self) -> Cursor:
        return {} if self._cursor is None else {CURSOR: self._cursor}

    def notes(self) -> list[str]:
        notes, self._notes = self._notes, []
        return notes

    @property
    def _arm(self) -> Arm:
        return self._directive.arm_at(0.0)

    @property
    def _on_trial(self) -> str | None:
        split = self._directive.split
        return split.candidate.tag if split and self._arm is split.candidate else None

    def _reach(self) -> list[str]:
        """Any answer to OPTIONS will do: it changes nothing, and few servers have a use for it."""
        findings = []
        for key in KEYS:
            try:
                answer = with_retries(partial(self._endpoints.exchange, key, "OPTIONS"), self._settings.retries)
            except UnavailableError as error:
                raise UnavailableError(f"{error} Check the URL, and that the system is up.") from None
            doubt = f", but with {answer.words}" if answer.status in (401, 403, 404) else ""
            findings.append(f"{self._endpoints.name(key)} answers{doubt}.")
        return findings

    def _configure(self) -> None:
        arm, answer = self._arm, self._send(self._arm)
        # If the baseline is refused too, the fault is the study's, and must not fail one trial after another.
        if not answer.ok and not (self._on_trial and self._send(self._directive.baseline).ok):
            raise AdaptorError(f"{self._endpoints.name(KEYS[0])} refuses the baseline: {self._endpoints.said(answer)}")
        if not answer.ok:
            self._refusal = MeasurementFailure(arm.tag, f"the system refused it: {self._endpoints.said(answer)}")

    def _send(self, arm: Arm) -> HttpResponse:
        self._in_force = None
        self._credit.change()
        if self._read:
            self._read.tag = None
        body = json.dumps(arm.configuration | {TAG_FIELD: self._credit.prefix + arm.tag}).encode()
        answer = self._endpoints.ask(KEYS[0], self._settings.method, body)
        if answer.ok:
            self._in_force, self._next_read = arm, time.monotonic() + self._settings.settle
        return answer

    def _advance(self) -> Events | MeasurementFailure:
        if self._read is None:
            time.sleep(min(max(self._next_read - time.monotonic(), 0), POLL_SECONDS))
            if time.monotonic() < self._next_read:
                return Events()
            if self._in_force != self._arm:
                self._configure()
                return self._refusal or Events()
            query = "" if self._cursor is None else f"cursor={self._cursor}"
            self._read = _Read(in_background(self._endpoints.ask, KEYS[1], "GET", None, query), self._arm.tag)
        if not wait([self._read.answer], POLL_SECONDS).done:
            return Events()
        read, self._read = self._read, None
        if read.tag is None and (read.answer.exception() or not read.answer.result().ok):
            return Events()
        return self._take(read.answer.result(), read.tag)

    def _take(self, answer: HttpResponse, tag: str | None) -> Events | MeasurementFailure:
        if answer.status in _OF_THE_SETUP:
            raise AdaptorError(f"{self._endpoints.name(KEYS[1])} answers {self._endpoints.said(answer)}")
        self._troubles.answered(tag)
        if not answer.ok:
            return MeasurementFailure(self._arm.tag, f"the system gave no events: {self._endpoints.said(answer)}")
        page = self._unseen(page_of(answer, self._endpoints.secrets))
        events = self._credit.events_of(page, tag)
        if tag and not page.more:
            self._next_read = time.monotonic() + max(self._settings.interval, 0 if tag in events.tags else POLL_SECONDS)
        return events

    def _unseen(self, page: ResponsePage) -> ResponsePage:
        if page.cursor is None:
            return page
        before, self._cursor = self._cursor, page.cursor
        if before is not None and page.cursor < before:
            self._notes.append(f"The system's cursor fell from {before} to {page.cursor}. It may have lost events.")
            self._in_force = None
            self._credit.change()
        return ResponsePage([]) if page.cursor == before else page
