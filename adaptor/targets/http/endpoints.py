"""Single requests to the two URLs, bounded in time and size.

They use http.client because it follows no redirect, repeats nothing by itself, and logs no URL.
"""

from __future__ import annotations

import socket
import ssl
import threading
import time
from base64 import b64encode
from contextlib import closing, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPSConnection, responses
from pathlib import Path
from typing import Literal
from urllib.parse import SplitResult, unquote, urlsplit

from adaptor.core.tls import trusting
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.targets.http.settings import HttpSettings
from adaptor.targets.secrets import READ_OF_STDERR, Secrets

EndpointKey = Literal["configuration_url", "events_url"]
KEYS: tuple[EndpointKey, EndpointKey] = ("configuration_url", "events_url")

LARGEST_ANSWER = 16 * 1024 * 1024
_TRY_AGAIN = (408, 425, 429)


@dataclass(frozen=True, slots=True)
class HttpResponse:
    status: int
    content_type: str
    body: bytes

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def words(self) -> str:
        return f"{self.status} {responses.get(self.status, '')}".strip()


class Endpoints:
    def __init__(self, settings: HttpSettings, ca_file: Path | None) -> None:
        self._settings = settings
        self._urls = {key: urlsplit(getattr(settings, key).get_secret_value()) for key in KEYS}
        logins = [("password", _login(url)) for url in self._urls.values() if url.username]
        self.secrets = Secrets([*settings.secrets, *logins])
        secure = any(url.scheme == "https" for url in self._urls.values())
        self._tls = trusting(ca_file, "target.ca_file") if secure else None

    def name(self, key: EndpointKey) -> str:
        """Without the path and the query, which may hold secrets."""
        url = self._urls[key]
        return f"target.{key} at {url.scheme}://{url.netloc.rpartition('@')[2]}"

    def ask(self, key: EndpointKey, method: str, body: bytes | None = None, query: str = "") -> HttpResponse:
        """Raises UnavailableError where another attempt may go better."""
        answer = self.exchange(key, method, body, query)
        if answer.status >= 500 or answer.status in _TRY_AGAIN:
            raise UnavailableError(f"{self.name(key)} answers {answer.words}.")
        if answer.status < 400 and not answer.ok:
            raise AdaptorError(f"{self.name(key)} answers {answer.words}. No redirect is followed: give the final URL.")
        return answer

    def exchange(self, key: EndpointKey, method: str, body: bytes | None = None, query: str = "") -> HttpResponse:
        deadline = time.monotonic() + self._settings.timeout
        try:
            answer = self._request(self._urls[key], method, body, query, deadline)
        except ssl.SSLCertVerificationError as error:
            raise AdaptorError(
                f"The certificate of {self.name(key)} is not trusted: {error.verify_message}. See target.ca_file."
            ) from None
        except (OSError, HTTPException, ValueError) as error:
            cause = getattr(error, "strerror", None) or "the answer broke off, or is not HTTP"
            cause = f"it timed out after {self._settings.timeout:g} s" if time.monotonic() >= deadline else cause
            raise UnavailableError(f"{self.name(key)} does not answer: {cause}.") from None
        if answer.ok and key == "events_url" and len(answer.body) > LARGEST_ANSWER:
            raise AdaptorError(f"{self.name(key)} answered with over {LARGEST_ANSWER >> 20} MB. Send fewer events.")
        return answer

    def said(self, answer: HttpResponse) -> str:
        """The status, and the start of the body on one line."""
        text = " ".join(self.secrets.hide(answer.body[:READ_OF_STDERR].decode(errors="replace")).split())
        return self.secrets.reason(f"{answer.words} ({text})" if text else answer.words)

    def _request(self, url: SplitResult, method: str, body: bytes | None, query: str, deadline: float) -> HttpResponse:
        host, timeout = url.hostname or "", self._settings.timeout
        connection = (
            HTTPSConnection(host, url.port or 443, timeout=timeout, context=self._tls)
            if url.scheme == "https"
            else HTTPConnection(host, url.port or 80, timeout=timeout)
        )
        path = "?".join(filter(None, (url.path or "/", "&".join(filter(None, (url.query, query))))))
        with closing(connection):
            connection.connect()
            # The socket's own time-out is for each read, and a server that drips would never reach it.
            cutter = threading.Timer(deadline - time.monotonic(), _cut, [connection.sock])
            cutter.daemon = True
            cutter.start()
            try:
                connection.request(method, path, body, self._headers(url, body))
                with connection.getresponse() as response:
                    content = response.read(LARGEST_ANSWER + 1)
                    if time.monotonic() >= deadline or (response.length and len(content) <= LARGEST_ANSWER):
                        raise HTTPException
                    return HttpResponse(response.status, response.getheader("Content-Type", ""), content)
            finally:
                cutter.cancel()

    def _headers(self, url: SplitResult, body: bytes | None) -> dict[str, str]:
        headers = {"Accept": "application/json", "User-Agent": "adaptor", "Cache-Control": "no-store"}
        headers |= {"Content-Type": "application/json"} if body else {}
        headers |= {"Authorization": f"Basic {_login(url)}"} if url.username else {}
        own = {name.title(): value.get_secret_value().strip() for name, value in self._settings.headers.items()}
        return headers | own


def _login(url: SplitResult) -> str:
    return b64encode(f"{unquote(url.username or '')}:{unquote(url.password or '')}".encode()).decode()


def _cut(connection: socket.socket) -> None:
    with suppress(OSError):
        socket.socket.shutdown(connection, socket.SHUT_RDWR)
