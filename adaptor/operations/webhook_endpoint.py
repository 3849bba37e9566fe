"""One POST to the webhook, bounded in time. Nothing that comes back from here holds any part of a secret."""

from __future__ import annotations

import logging
import socket
import ssl
import threading
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from urllib.parse import unquote, urlsplit

from urllib3 import HTTPHeaderDict, exceptions, make_headers
from urllib3.connection import HTTPConnection, HTTPSConnection

from adaptor.core.tls import trusting
from adaptor.errors import InputError
from adaptor.study.operations import WebhookSettings

THREAD = "adaptor-webhook"

# urllib3 logs the whole URL when an answer has a malformed header.
logging.getLogger("urllib3.connection").addFilter(lambda _: threading.current_thread().name != THREAD)


@dataclass(frozen=True, slots=True)
class DeliveryFailure:
    reason: str
    passing: bool
    """Whether another attempt may fare better."""
    retry_after: float = 0.0


def trust(ca_file: Path | None) -> ssl.SSLContext:
    return trusting(ca_file, "operations.webhook.ca_file")


class WebhookEndpoint:
    """A bare connection follows no redirect, and has a socket to cut: a time-out alone bounds only each read."""

    def __init__(self, settings: WebhookSettings, ca_file: Path | None) -> None:
        self._url, self._timeout, self._ca_file = urlsplit(settings.url.get_secret_value()), settings.timeout, ca_file
        self._headers = HTTPHeaderDict({"Content-Type": "application/json", "User-Agent": "adaptor"})
        if self._url.username is not None:
            login = unquote(f"{self._url.username}:{self._url.password or ''}", encoding="latin-1")
            self._headers.update(make_headers(basic_auth=login))
        self._headers.update({name: value.get_secret_value().strip() for name, value in settings.headers.items()})
        self._socket: socket.socket | None = None
        self._closed = False

    def post(self, body: bytes) -> DeliveryFailure | None:
        deadline = time.monotonic() + self._timeout
        try:
            status, retry_after = self._exchange(body, deadline)
        except InputError as error:
            return DeliveryFailure(str(error), False)
        except ssl.SSLCertVerificationError:
            return DeliveryFailure("its certificate is not trusted. Check operations.webhook.ca_file", False)
        except (OSError, HTTPException, ValueError, exceptions.HTTPError) as error:
            late = time.monotonic() >= deadline
            return DeliveryFailure(f"it did not answer within {self._timeout:g} s" if late else _in_words(error), True)
        if 200 <= status < 300:
            return None
        redirect = ", and adaptor follows no redirect" if 300 <= status < 400 else ""
        wait = float(retry_after) if retry_after.isascii() and retry_after.isdigit() else 0.0
        return DeliveryFailure(f"it answered {status}{redirect}", status in (408, 429) or status >= 500, wait)

    def close(self) -> None:
        """Ends the attempt that is under way, from another thread. One that is still connecting sends nothing."""
        self._closed = True
        self._cut()

    def _cut(self) -> None:
        if connected := self._socket:
            with suppress(OSError):
                socket.socket.shutdown(connected, socket.SHUT_RDWR)

    def _exchange(self, body: bytes, deadline: float) -> tuple[int, str]:
        path = (self._url.path or "/") + (f"?{self._url.query}" if self._url.query else "")
        with closing(self._connection()) as connection:
            connection.connect()
            self._socket = connection.sock
            if self._closed:
                raise ConnectionAbortedError
            timer = threading.Timer(deadline - time.monotonic(), self._cut)
            timer.start()
            try:
                connection.request("POST", path, body, self._headers, preload_content=False)
                # The body is never read: it may be endless, or echo the secret.
                with closing(connection.getresponse()) as answer:
                    return answer.status, answer.headers.get("Retry-After", "")
            finally:
                timer.cancel()
                self._socket = None

    def _connection(self) -> HTTPConnection:
        host, port = self._url.hostname or "", self._url.port
        if self._url.scheme == "http":
            return HTTPConnection(host, port or 80, timeout=self._timeout)
        return HTTPSConnection(host, port or 443, timeout=self._timeout, ssl_context=trust(self._ca_file))


def _in_words(error: Exception) -> str:
    """By its type, since its own words may quote the URL."""
    if isinstance(error, exceptions.NameResolutionError):
        return "its host name is not known"
    if isinstance(error.__cause__, ConnectionRefusedError):
        return "it refused the connection"
    if isinstance(error, exceptions.NewConnectionError):
        return "it cannot be reached"
    if isinstance(error, ssl.SSLError):
        return "TLS to it failed"
    return "it hung up" if isinstance(error, OSError) else "its answer was not HTTP"
