"""The event source: it cuts time into windows, and reads each one once its samples have been scraped.

The first window after a directive begins when the change has settled, and each further one where the last has ended.
A new directive discards the unfinished window. Windows are timed by the server's clock, which stamps the samples.
"""

from __future__ import annotations

import math
import time
from collections import Counter
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm, Directive
from adaptor.core.events import Cursor, EventDemand, Events, MeasurementFailure
from adaptor.core.formatting import counted
from adaptor.core.threads import in_background
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.study import Study
from adaptor.targets.base import POLL_SECONDS, EventSource, ProbeResult
from adaptor.targets.http.retry import with_retries
from adaptor.targets.prometheus.api import PrometheusApi
from adaptor.targets.prometheus.events import event_of, faults_of, reason_of
from adaptor.targets.prometheus.probe import advice_for_empty, probe
from adaptor.targets.prometheus.reader import EMPTY, Reading, Window, WindowReader
from adaptor.targets.prometheus.settings import settings_of

CURSOR_KEY = "prometheus"
RETRIES = 2
HEARTBEAT_SECONDS = 5.0
"""The server is asked this often during a window, so that an outage does not leave a trial unobserved."""
RETRY_SECONDS = 1.0


@dataclass(frozen=True, slots=True)
class _Attempt:
    window: Window
    now: int
    readings: list[dict[str, Reading]] | None
    """Of each arm. None if the window is not complete yet."""


class PrometheusSource(EventSource):
    observes_settling = True

    def __init__(self, study: Study) -> None:
        self._study = study
        self._settings = settings = settings_of(study)
        ca_file = study.resolve(settings.ca_file) if settings.ca_file else None
        self._api = PrometheusApi(settings, ca_file, study.target_key)
        self._reader = WindowReader(self._api, settings, study.target_key, study.sampling.histograms)
        self.no_data_timeout = (settings.max_invalid_windows + 2) * settings.window + 2 * settings.max_delay
        self._prefix, self._last_end = "", 0
        self._not_before = 0.0
        """The earliest start of a window under this directive, by this machine's clock."""
        self._window: Window | None = None
        self._is_first_window = True
        self._attempt: Future[_Attempt] | None = None
        self._next_attempt = 0.0
        self._outage: str | None = None
        self._invalid_windows: Counter[int] = Counter()
        self._failure: MeasurementFailure | None = None
        self._noted: set[str] = set()

    def probe(self, baseline: Configuration) -> ProbeResult:
        return probe(self._study, self._settings, self._api, self._reader)

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        self._prefix, self._last_end = f"{identity}.", cursor.get(CURSOR_KEY, 0)
        # A rollback must not depend on Prometheus, so an error only keeps trials from starting until a poll raises it.
        try:
            self._api.now_ms()
        except AdaptorError as error:
            self._outage = str(error)

    def after_apply(self, directive: Directive) -> None:
        self.directive, self._failure = directive, None
        self._begin_again()

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure:
        if failure := self._failure:
            self._failure = None
            return failure
        if self._attempt is None:
            time.sleep(min(max(self._next_attempt - time.monotonic(), 0), POLL_SECONDS))
            if time.monotonic() < self._next_attempt:
                return Events()
            arms = [self._label_values(arm) for arm in self._arms]
            read = partial(self._try_window, self._window, self._not_before, arms)
            self._attempt = in_background(with_retries, read, 0 if self._outage else RETRIES)
        if not wait([self._attempt], POLL_SECONDS).done:
            return Events()
        finished, self._attempt = self._attempt, None
        try:
            attempt = finished.result()
        except UnavailableError as error:
            self._outage = str(error)
            self._begin_again()
            self._next_attempt = time.monotonic() + RETRY_SECONDS
            return Events()
        return self._advance(attempt)

    @property
    def cursor(self) -> Cursor:
        return {CURSOR_KEY: self._last_end} if self._last_end else {}

    @property
    def behind(self) -> str | None:
        return self._outage

    def close(self) -> None:
        self._api.close()

    @property
    def _arms(self) -> list[Arm]:
        split = self.directive.split
        return [split.control, split.candidate] if split and 0 < split.share < 1 else [self.directive.arm_at(0.0)]

    def _label_values(self, arm: Arm) -> list[str]:
        """A service may export the whole tag, or its last part. Between trials, `baseline` and `control` also do."""
        own = [self._prefix + arm.tag, arm.tag.rpartition(".")[2]]
        return own if self.directive.split else [*own, "baseline", "control"]

    def _begin_again(self) -> None:
        self._not_before = max(self.settled_at, time.time())
        self._window, self._attempt, self._is_first_window, self._next_attempt = None, None, True, 0.0

    def _try_window(self, window: Window | None, not_before: float, arms: list[list[str]]) -> _Attempt:
        """Runs in the background, and changes nothing."""
        asked, now = time.time(), self._api.now_ms()
        if window is None:
            # The server read its clock after `asked`, so the request's latency can only delay the start.
            window = self._window_from(max(now + math.ceil(1000 * (not_before - asked)), self._last_end))
        waits = now < window.end + 1000 * self._settings.max_delay
        if now <= window.end or (waits and not self._reader.is_scraped(window, now, arms)):
            return _Attempt(window, now, None)
        return _Attempt(window, now, self._reader.read(window, now, arms, window.end))

    def _window_from(self, after: int) -> Window:
        # A range of Prometheus 2 includes both of its ends, so windows are a millisecond apart.
        return Window(after + 1, after + 1 + self._settings.window_ms)

    def _advance(self, attempt: _Attempt) -> Events:
        window, self._outage = attempt.window, None
        if attempt.readings is None:
            left = (window.end - attempt.now) / 1000
            pause = left if left > 0 else self._settings.window / 20
            self._window, self._next_attempt = window, time.monotonic() + min(pause, HEARTBEAT_SECONDS)
            return Events()
        events = Events()
        for arm, readings in zip(self._arms, attempt.readings, strict=True):
            is_candidate = self.directive.split is not None and arm is self.directive.split.candidate
            events.bodies.append(event_of(self._study, window, readings, is_candidate))
            events.tags.append(arm.tag)
            if faults := faults_of(self._study, readings):
                self._count_invalid(arm, faults)
        self._last_end, self._window, self._is_first_window = window.end, self._window_from(window.end), False
        return events

    def _count_invalid(self, arm: Arm, faults: dict[str, Reading]) -> None:
        """A candidate must not pass its guardrails on its good windows alone, nor stay in force while it crashes."""
        if self._is_first_window and all(reading.is_new_series for reading in faults.values()):
            return
        reason, split = reason_of(faults), self.directive.split
        if reason not in self._noted:
            self._noted.add(reason)
            is_empty = any(each.fault == EMPTY and name not in self._reader.histograms for name, each in faults.items())
            advice = f" {advice_for_empty(self._settings.arm_label)}" if is_empty else ""
            self.add_notes(f"A window was not scored: {reason}.{advice}")
        # A holdback is no trial that could fail. The loop limits the invalid events of a watched baseline.
        if split and arm is split.candidate and not split.is_holdback:
            self._invalid_windows[split.trial] += 1
            if (count := self._invalid_windows[split.trial]) >= self._settings.max_invalid_windows:
                self._failure = MeasurementFailure(
                    arm.tag, f"{counted(count, 'window')} could not be scored; in the last, {reason}"
                )
