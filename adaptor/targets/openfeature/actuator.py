"""The openfeature actuator, which sends each directive to `adaptor serve`, and renews it while the run lives."""

from __future__ import annotations

import json
import ssl
import time
from typing import Any

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Directive
from adaptor.core.events import Cursor
from adaptor.core.http_client import REQUEST_ERRORS, HttpClient, HttpResponse, failure_cause
from adaptor.core.tls import tls_context
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.protocol import encode_directive
from adaptor.study import Study
from adaptor.targets.base import Actuator, ProbeResult
from adaptor.targets.openfeature.settings import TOKEN_VARIABLE, settings_of
from adaptor.targets.secrets import Secrets

DIRECTIVE_PATH = "/api/directive"
OTHER_STORE = "Start `adaptor serve` with the same [store] as the run. The default store is in the working folder."
RENEWAL_SECONDS = 1.0
"""A renewal also shows whether the endpoint is up, so even the baseline is renewed, and well within any expiry."""
MAX_RESPONSE_BYTES = 64 * 1024

_ADVICE = {
    401: f"Set apply.token, or {TOKEN_VARIABLE}, to the token of `adaptor serve`.",
    404: "Check apply.url, and that `adaptor serve` was started with this study file.",
}


class OpenFeatureActuator(Actuator):
    keeps_directive = True

    def __init__(self, study: Study) -> None:
        self._study, self._settings = study.name, (settings := settings_of(study))
        url, token = settings.url.get_secret_value().rstrip("/"), settings.bearer_token
        ca_file = study.resolve(settings.ca_file) if settings.ca_file else None
        tls = tls_context(ca_file, "apply.ca_file") if url.lower().startswith("https:") else None
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._client = HttpClient(url + DIRECTIVE_PATH, headers, settings.timeout, lambda: tls)
        self._name = f"The OpenFeature endpoint at {self._client.url.scheme}://{self._client.url.netloc}"
        self._secrets = Secrets([("token", token)])
        self._prefix, self._renewed = "", 0.0
        self._directive: Directive | None = None
        """None before the first directive and after a failure."""

    def probe(self, baseline: Configuration) -> ProbeResult:
        self._served_identity()
        return ProbeResult([f"{self._name} serves this study's flags."])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        self._prefix = f"{identity}."
        # The identity is empty until a first run has stored its journal, so `apply` checks the store again.
        if self._served_identity() not in ("", identity):
            raise InputError(f"{self._name} serves a study '{self._study}' from another store. {OTHER_STORE}")

    def apply(self, directive: Directive) -> None:
        self._directive, self._renewed = None, time.monotonic()
        now, expiry = time.time(), self._settings.expiry
        message = encode_directive(
            self._study, directive, prefix=self._prefix, revision=directive.revision, now=now, ttl=expiry
        )
        self._ask("PUT", message)
        self._directive = directive

    def keep_alive(self) -> None:
        if self._directive and time.monotonic() - self._renewed > RENEWAL_SECONDS:
            self.apply(self._directive)

    def _served_identity(self) -> object:
        return self._ask("GET").get("identity")

    def _ask(self, method: str, body: bytes | None = None) -> dict[str, Any]:
        """Returns the endpoint's answer. Raises UnavailableError for a failure that may pass by itself."""
        response = self._exchange(method, body)
        answer = _object_in(response.body)
        if not response.ok:
            detail = _ADVICE.get(response.status) or self._secrets.reason(str(answer.get("detail", "")))
            error = UnavailableError if response.status >= 500 or response.status in (408, 429) else AdaptorError
            raise error(f"{self._name} answers {response.words}. {detail}".strip())
        # Any server may answer 200, but only the one that names this study has the directive.
        if answer.get("study") != self._study:
            raise InputError(f"{self._name} does not serve the study '{self._study}'. {_ADVICE[404]}")
        if isinstance(clock := answer.get("time"), float) and clock - time.time() > self._settings.expiry / 2:
            raise AdaptorError(
                f"{self._name} has a clock that is {clock - time.time():.0f} s ahead, so trials would expire early. "
                "Set both clocks, or raise apply.expiry."
            )
        return answer

    def _exchange(self, method: str, body: bytes | None) -> HttpResponse:
        try:
            return self._client.request(method, body, max_bytes=MAX_RESPONSE_BYTES)
        except ssl.SSLCertVerificationError as error:
            raise AdaptorError(
                f"{self._name} has a certificate that is not trusted: {error.verify_message}. See apply.ca_file."
            ) from None
        except REQUEST_ERRORS as error:
            cause = failure_cause(error, self._settings.timeout)
            raise UnavailableError(
                f"{self._name} does not answer: {cause}. Start `adaptor serve` with this study, or check apply.url."
            ) from None


def _object_in(body: bytes) -> dict[str, Any]:
    try:
        content = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return content if isinstance(content, dict) else {}
