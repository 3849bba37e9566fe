"""The HTTP client of the http target and the webhook: single requests, bounded in time and size.

It uses http.client, which follows no redirect, retries nothing and logs no URL.
"""

from __future__ import annotations

import socket
import ssl
import threading
import time
from base64 import b64encode
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException, HTTPSConnection, responses
from urllib.parse import unquote_to_bytes, urlsplit

REQUEST_ERRORS = (OSError, HTTPException, ValueError)
"""What a failed request raises. The text of such an error may quote the URL, which may hold a secret."""


@dataclass(frozen=True, slots=True)
class HttpResponse:
    status: int
    content_type: str
    body: bytes
    retry_after: str = ""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def words(self) -> str:
        """The status code and its standard phrase, as in "404 Not Found"."""
        return f"{self.status} {responses.get(self.status, '')}".strip()


class HttpClient:
    """Sends requests to one URL, one at a time, each on a new connection.

    A user or a password in `url` is sent as basic authentication. `headers` override the client's own. `timeout` is
    the seconds allowed for a whole request, and `tls` is called for the context of each https connection.
    """

    def __init__(
        self, url: str, headers: Mapping[str, str], timeout: float, tls: Callable[[], ssl.SSLContext | None]
    ) -> None:
        self.url, self._timeout, self._tls = urlsplit(url), timeout, tls
        login = f"{self.url.username or ''}:{self.url.password or ''}"
        self.credentials = "" if login == ":" else b64encode(unquote_to_bytes(login)).decode()
        self._headers = {"Authorization": f"Basic {self.credentials}"} if self.credentials else {}
        self._headers |= {name.title(): value.strip() for name, value in headers.items()}
        self._socket: socket.socket | None = None
        self._closed = False

    def request(self, method: str, body: bytes | None = None, query: str = "", max_bytes: int = 0) -> HttpResponse:
        """Sends `body` as JSON, with `query` appended to the URL's own, and returns the response of any status.

        At most `max_bytes` of the response's body are read. Raises TimeoutError once the timeout has passed, and
        one of REQUEST_ERRORS for any other failure.
        """
        deadline = time.monotonic() + self._timeout
        try:
            response = self._exchange(method, body, query, max_bytes, deadline)
            # A response that was cut off at the deadline can look complete.
            if time.monotonic() < deadline:
                return response
        except REQUEST_ERRORS:
            if time.monotonic() < deadline:
                raise
        raise TimeoutError

    def close(self) -> None:
        """Aborts the request in flight, from another thread. A request that is still connecting sends nothing."""
        self._closed = True
        _shut_down(self._socket)

    def _exchange(self, method: str, body: bytes | None, query: str, max_bytes: int, deadline: float) -> HttpResponse:
        url, host = self.url, self.url.hostname or ""
        connection = (
            HTTPSConnection(host, url.port or 443, timeout=self._timeout, context=self._tls())
            if url.scheme == "https"
            else HTTPConnection(host, url.port or 80, timeout=self._timeout)
        )
        path = "?".join(filter(None, (url.path or "/", "&".join(filter(None, (url.query, query))))))
        headers = {"User-Agent": "adaptor"} | ({"Content-Type": "application/json"} if body else {}) | self._headers
        with closing(connection):
            connection.connect()
            self._socket = connection.sock
            if self._closed:
                raise ConnectionAbortedError
            # The socket's own timeout applies to each read, so a server that sends slowly would never reach it.
            timer = threading.Timer(deadline - time.monotonic(), _shut_down, [connection.sock])
            timer.daemon = True
            timer.start()
            try:
                connection.request(method, path, body, headers)
                with connection.getresponse() as response:
                    content, header = response.read(max_bytes) if max_bytes else b"", response.getheader
                    if response.length and len(content) < max_bytes:
                        raise HTTPException("The body is shorter than its Content-Length.")
                    return HttpResponse(response.status, header("Content-Type", ""), content, header("Retry-After", ""))
            finally:
                timer.cancel()


def _shut_down(connection: socket.socket | None) -> None:
    with suppress(OSError):
        if connection:
            # The base class's method, because SSLSocket's would remove the TLS state under a thread that is reading.
            socket.socket.shutdown(connection, socket.SHUT_RDWR)


def failure_cause(error: Exception, timeout: float) -> str:
    """Describes one of REQUEST_ERRORS for a message. `timeout` is the seconds that the request was given."""
    if reason := getattr(error, "strerror", None):
        return str(reason)
    if isinstance(error, TimeoutError):
        return f"it timed out after {timeout:g} s"
    return "the answer broke off, or is not HTTP"
