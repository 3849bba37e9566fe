"""The readiness check, which follows each change: a command that must succeed, or a URL that must answer 2xx."""

from __future__ import annotations

import ssl
import time

from adaptor.core.configuration import Configuration
from adaptor.core.http_client import REQUEST_ERRORS, HttpClient
from adaptor.study import Study
from adaptor.study.target import ApplyTable
from adaptor.targets.apply.commands import ApplyError, Commands

MIN_PAUSE_SECONDS, MAX_PAUSE_SECONDS = 0.05, 1.0
MIN_ATTEMPT_SECONDS = 1.0
REQUEST_SECONDS = 10.0


class ReadinessCheck:
    def __init__(self, study: Study, table: ApplyTable) -> None:
        environment = (table.model_extra or {}).get("environment", {})
        self._commands = None if table.ready is None else Commands(study, "apply.ready", table.ready, environment)
        self._url, self._timeout = table.ready_url, table.ready_timeout

    def findings(self, baseline: Configuration) -> list[str]:
        checks = self._commands.lines(baseline) if self._commands else []
        checks += ["a GET of apply.ready_url"] if self._url else []
        return [f"After a change, this must succeed within {self._timeout:g} s: {check}" for check in checks]

    def wait(self, configuration: Configuration) -> None:
        """Repeats the check until it succeeds. Raises ApplyError after `ready_timeout`."""
        deadline, pause = time.monotonic() + self._timeout, MIN_PAUSE_SECONDS
        while True:
            try:
                return self._attempt(configuration, max(deadline - time.monotonic(), MIN_ATTEMPT_SECONDS))
            except ApplyError as error:
                if time.monotonic() + pause >= deadline:
                    reason = f"the system was not ready within {self._timeout:g} s: {error}"
                    raise ApplyError(reason, error.output) from None
            time.sleep(pause)
            pause = min(2 * pause, MAX_PAUSE_SECONDS)

    def _attempt(self, configuration: Configuration, seconds: float) -> None:
        if self._commands:
            self._commands.run(configuration, None, seconds)
        if self._url:
            client = HttpClient(
                self._url.get_secret_value(), {}, min(seconds, REQUEST_SECONDS), ssl.create_default_context
            )
            try:
                response = client.request("GET")
            except REQUEST_ERRORS as error:
                cause = getattr(error, "strerror", None) or type(error).__name__
                raise ApplyError(f"apply.ready_url does not answer: {cause}") from None
            if not response.ok:
                raise ApplyError(f"apply.ready_url answers {response.words}")
