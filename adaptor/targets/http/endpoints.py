"""The http target's two URLs, and the errors that a request to them can raise."""

from __future__ import annotations

import ssl
from pathlib import Path
from typing import Literal

from adaptor.core.http_client import REQUEST_ERRORS, HttpClient, failure_cause
from adaptor.core.http_client import HttpResponse as HttpResponse
from adaptor.core.tls import tls_context
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.targets.http.settings import HttpSettings
from adaptor.targets.secrets import STDERR_READ_BYTES, Secrets

EndpointKey = Literal["configuration_url", "events_url"]
KEYS: tuple[EndpointKey, EndpointKey] = ("configuration_url", "events_url")

MAX_RESPONSE_BYTES = 16 * 1024 * 1024
_RETRYABLE_STATUSES = (408, 425, 429)


class Endpoints:
    def __init__(self, settings: HttpSettings, ca_file: Path | None, table: str = "target") -> None:
        self._settings, self._table = settings, table
        headers = {"Accept": "application/json", "Cache-Control": "no-store"}
        headers |= {name: value.get_secret_value() for name, value in settings.headers.items()}
        self._clients = {
            key: HttpClient(getattr(settings, key).get_secret_value(), headers, settings.timeout, lambda: self._tls)
            for key in KEYS
        }
        logins = [("password", each.credentials) for each in self._clients.values()]
        self.secrets = Secrets([*settings.secrets, *logins])
        secure = any(each.url.scheme == "https" for each in self._clients.values())
        self._tls: ssl.SSLContext | None = tls_context(ca_file, f"{table}.ca_file") if secure else None

    def name(self, key: EndpointKey) -> str:
        """The endpoint as messages name it: without the login, the path and the query, which may hold secrets."""
        url = self._clients[key].url
        return f"{self._table}.{key} at {url.scheme}://{url.netloc.rpartition('@')[2]}"

    def ask(self, key: EndpointKey, method: str, body: bytes | None = None, query: str = "") -> HttpResponse:
        """Like `exchange`, but raises UnavailableError for a retryable status, and AdaptorError for a redirect."""
        response = self.exchange(key, method, body, query)
        answers = f"{self.name(key)} answers {response.words}."
        if response.status >= 500 or response.status in _RETRYABLE_STATUSES:
            raise UnavailableError(answers)
        if response.status < 400 and not response.ok:
            raise AdaptorError(f"{answers} No redirect is followed: give the final URL.")
        return response

    def exchange(self, key: EndpointKey, method: str, body: bytes | None = None, query: str = "") -> HttpResponse:
        """Sends one request, and returns the response of any status. Raises UnavailableError if there is none."""
        try:
            response = self._clients[key].request(method, body, query, MAX_RESPONSE_BYTES + 1)
        except ssl.SSLCertVerificationError as error:
            raise AdaptorError(
                f"The certificate of {self.name(key)} is not trusted: {error.verify_message}. "
                f"See {self._table}.ca_file."
            ) from None
        except REQUEST_ERRORS as error:
            cause = failure_cause(error, self._settings.timeout)
            raise UnavailableError(f"{self.name(key)} does not answer: {cause}.") from None
        if response.ok and key == "events_url" and len(response.body) > MAX_RESPONSE_BYTES:
            raise AdaptorError(f"{self.name(key)} answered with over {MAX_RESPONSE_BYTES >> 20} MB. Send fewer events.")
        return response

    def said(self, response: HttpResponse) -> str:
        """The response's status and the start of its body, on one line and with secrets hidden."""
        text = " ".join(self.secrets.hide(response.body[:STDERR_READ_BYTES].decode(errors="replace")).split())
        return self.secrets.reason(f"{response.words} ({text})" if text else response.words)
