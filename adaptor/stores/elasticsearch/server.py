"""Sending requests to Elasticsearch, and translating its failures to adaptor's errors."""

from __future__ import annotations

import socket
import ssl
from base64 import b64encode
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from elasticsearch import ApiError, ConnectionTimeout, Elasticsearch, TransportError
from elasticsearch.exceptions import SerializationError

from adaptor.core.tls import tls_context
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.study.store import ElasticsearchSettings

NO_INDEX = ("index_not_found_exception",)
READ_SECONDS = 10.0
WRITE_SECONDS = 4.0
"""Short, because no guardrail is checked while a write waits."""


class RefusedError(AdaptorError):
    """The server understood a request, and will not carry it out."""


class ForbiddenError(InputError):
    """The user or the API key lacks a privilege."""


class Server:
    def __init__(self, settings: ElasticsearchSettings, ca_file: Path | None) -> None:
        self.address = settings.address
        self._answered = False
        """After the first response the address is known to be right, so a later connection failure is an outage."""
        self._login = settings.login
        self._key = settings.api_key.get_secret_value().strip() if settings.api_key else None
        if self._key and ":" in self._key:
            self._key = b64encode(self._key.encode()).decode()
        options: dict[str, Any] = (
            {"ssl_context": tls_context(ca_file, "store.ca_file")} if self.address.startswith("https") else {}
        )
        try:
            self._client = Elasticsearch(
                self.address, api_key=self._key, basic_auth=self._login, max_retries=0, **options
            )
        except ValueError:
            raise InputError(f"{self.address} is not an address. Check store.url.") from None

    def request(
        self,
        method: str,
        path: str,
        body: Any = None,
        *,
        seconds: float = READ_SECONDS,
        absent_on: Collection[str] = (),
        **parameters: Any,
    ) -> Any:
        """Returns the response, or None for an error whose type is in `absent_on`. A `bytes` body is NDJSON."""
        headers = {"accept": "application/json"}
        if body is not None:
            headers["content-type"] = "application/x-ndjson" if isinstance(body, bytes) else "application/json"
        client = self._client.options(request_timeout=seconds)
        try:
            answer = client.perform_request(method, path, params=parameters, headers=headers, body=body).body
        except ApiError as error:
            status = error.meta.status
            # Elasticsearch itself answers a path that it does not know with 400 or 405.
            wrong_path = not self._answered and status in (400, 405)
            is_elasticsearch = error.meta.headers.get("x-elastic-product") == "Elasticsearch" and not wrong_path
            if not is_elasticsearch and not is_transient(status) and status not in (401, 403, 413):
                raise self._not_elasticsearch_error() from None
            fault = error.body.get("error") if isinstance(error.body, dict) else None
            if not (isinstance(fault, dict) and fault.get("type") in absent_on):
                raise self.failure(status, fault) from None
            answer = None
        except SerializationError:
            raise self._not_elasticsearch_error() from None
        except TransportError as error:
            raise self._connection_error(error, seconds) from None
        self._answered = True
        return answer

    def documents(self, index: str, ids: list[str], seconds: float = READ_SECONDS, **parameters: Any) -> list[Any]:
        """Gets documents by id, with None for each missing one. Unlike a search, this sees a write at once."""
        found = self.request("POST", f"/{index}/_mget", {"ids": ids}, seconds=seconds, **parameters)["docs"]
        for fault in (each["error"] for each in found if "error" in each):
            if fault["type"] not in NO_INDEX:
                raise self.failure(403 if fault["type"] == "security_exception" else 503, fault)
        return [each if each.get("found") else None for each in found]

    def refresh(self, index: str, seconds: float = READ_SECONDS) -> None:
        # A reader without this privilege sees the documents after the server's own refresh.
        with suppress(ForbiddenError):
            self.request("POST", f"/{index}/_refresh", seconds=seconds, absent_on=NO_INDEX)

    def failure(self, status: int, fault: Any) -> AdaptorError:
        """Translates the status and error body of a request, or of one bulk item, to adaptor's error."""
        reason = f"{fault.get('type')}: {fault.get('reason')}" if isinstance(fault, dict) else f"HTTP {status}"
        for secret in filter(None, (self._key, *(self._login or ()))):
            reason = reason.replace(secret, "***")
        where = f"Elasticsearch at {self.address}"
        if status == 401 and self._key:
            return InputError(f"{where} refused the API key. Check store.api_key.")
        if status == 401 and self._login:
            return InputError(f"{where} refused the username and password. Check store.username and store.password.")
        if status == 401:
            return InputError(f"{where} wants credentials. Set store.api_key, or store.username and store.password.")
        if is_transient(status) or reason.startswith("cluster_block_exception"):
            return UnavailableError(f"{where} cannot serve now ({reason[:300]}).")
        if status == 403:
            return ForbiddenError(f"{where} denies these credentials a privilege ({reason[:500]}).")
        return RefusedError(f"{where} refused a request ({reason[:300]}).")

    def close(self) -> None:
        self._client.close()

    def _not_elasticsearch_error(self) -> AdaptorError:
        kind = UnavailableError if self._answered else InputError
        return kind(f"The server at {self.address} does not answer as Elasticsearch 8 or 9 does. Check store.url.")

    def _connection_error(self, error: TransportError, seconds: float) -> AdaptorError:
        where = f"Elasticsearch at {self.address}"
        error_class = UnavailableError if self._answered else InputError
        for cause in _causes(error):
            if isinstance(cause, ssl.SSLCertVerificationError):
                return error_class(
                    f"The certificate of {where} is not trusted: {cause.verify_message}. Check store.ca_file."
                )
            if isinstance(cause, ssl.SSLError) and cause.reason in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
                return error_class(f"{where} does not speak TLS. Check store.url: it may need http://.")
            if isinstance(cause, socket.gaierror):
                kind = UnavailableError if cause.errno == socket.EAI_AGAIN else error_class
                return kind(f"The host name in {self.address} cannot be found. Check store.url.")
            if isinstance(cause, ConnectionResetError) and self.address.startswith("http:") and not self._answered:
                return UnavailableError(f"{where} closed the connection. Check store.url: it may need https://.")
        silence = f" within {seconds:.0f} s" if isinstance(error, ConnectionTimeout) else ""
        hint = "" if self._answered else " Check that it runs, and store.url."
        return UnavailableError(f"{where} does not answer{silence}.{hint}")


def is_transient(status: int) -> bool:
    return status in (408, 429) or status >= 500


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
