"""Sending requests to Elasticsearch or OpenSearch, and translating their failures to adaptor's errors.

It uses Elastic's transport library, because Elastic's client refuses OpenSearch.
"""

from __future__ import annotations

import socket
import ssl
from base64 import b64encode
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from elastic_transport import ConnectionTimeout, SerializationError, Transport, TransportError
from elastic_transport.client_utils import url_to_node_config

from adaptor.core.tls import tls_context
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.study.store import ElasticsearchSettings

NO_INDEX = ("index_not_found_exception",)
_SHARD_GONE = ("search_phase_execution_exception", "search_context_missing_exception", "shard_not_found_exception")
"""With status 404, these mean that a shard was moved or deleted during the request."""
READ_SECONDS = 10.0
WRITE_SECONDS = 4.0
"""Short, because no guardrail is checked while a write waits."""
PAGE = 2000
_SCROLL_KEEP_ALIVE = "10m"


class RefusedError(AdaptorError):
    """The server understood a request, and will not carry it out."""


class MissingIndexError(RefusedError):
    """An index does not exist, or no longer does."""


class BlockedError(UnavailableError):
    """An index or the cluster has a block, such as one against writes."""


class ForbiddenError(InputError):
    """The user or the API key lacks a privilege."""


class Server:
    def __init__(self, settings: ElasticsearchSettings, ca_file: Path | None) -> None:
        self.address = settings.address
        self._answered = False
        """After the first response the address is known to be right, so a later connection failure is an outage."""
        self._product = "Elasticsearch"
        self._login = settings.login
        self._key = settings.api_key.get_secret_value().strip() if settings.api_key else None
        if self._key and ":" in self._key:
            self._key = b64encode(self._key.encode()).decode()
        self._headers = {"accept": "application/json"}
        if self._key:
            self._headers["authorization"] = f"ApiKey {self._key}"
        elif self._login:
            self._headers["authorization"] = f"Basic {b64encode(':'.join(self._login).encode()).decode()}"
        context = tls_context(ca_file, "store.ca_file") if self.address.startswith("https") else None
        try:
            self._transport = Transport([replace(url_to_node_config(self.address), ssl_context=context)], max_retries=0)
        except ValueError:
            raise InputError(f"{self.address} is not an address. Check store.url.") from None

    @property
    def name(self) -> str:
        """The product and its address, for messages."""
        return f"{self._product} at {self.address}"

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
        headers = dict(self._headers)
        if body is not None:
            headers["content-type"] = "application/x-ndjson" if isinstance(body, bytes) else "application/json"
        query = urlencode({name: str(v).lower() if isinstance(v, bool) else v for name, v in parameters.items()})
        try:
            meta, answer = self._transport.perform_request(
                method, f"{path}?{query}" if query else path, body=body, headers=headers, request_timeout=seconds
            )
        except SerializationError:
            raise self._wrong_server_error() from None
        except TransportError as error:
            raise self._connection_error(error, seconds) from None
        status, fault = meta.status, answer.get("error") if isinstance(answer, dict) else None
        if not is_transient(status) and status not in (401, 403, 413):  # a proxy may answer with these
            self._recognize(meta.headers.get("x-elastic-product") == "Elasticsearch", status, answer)
        if status < 300:
            return answer
        if isinstance(fault, dict) and fault.get("type") in absent_on:
            return None
        raise self.failure(status, fault)

    def documents(self, index: str, ids: list[str], seconds: float = READ_SECONDS, **parameters: Any) -> list[Any]:
        """Gets documents by id, with None for each missing one. Unlike a search, this sees a write at once."""
        found = self.request("POST", f"/{index}/_mget", {"ids": ids}, seconds=seconds, **parameters)["docs"]
        for fault in (each["error"] for each in found if "error" in each):
            if fault["type"] not in NO_INDEX:
                raise self.failure(403 if fault["type"] == "security_exception" else 503, fault)
        return [each if each.get("found") else None for each in found]

    def scroll(self, index: str, search: dict[str, Any]) -> Iterator[list[Any]]:
        """Yields every hit of a search, in pages. Unlike a point in time, a scroll works alike on both products."""
        self.refresh(index)
        search = search | {"size": PAGE, "sort": "_doc"}
        options: dict[str, Any] = {"scroll": _SCROLL_KEEP_ALIVE, "allow_partial_search_results": False}
        if (answer := self.request("POST", f"/{index}/_search", search, absent_on=NO_INDEX, **options)) is None:
            return
        scroll, unread = {"scroll_id": answer.get("_scroll_id")}, answer["hits"]["total"]["value"]
        try:
            while unread:
                if not (hits := answer["hits"]["hits"]):
                    raise UnavailableError(f"{self.name} ended a search of {index} early.")
                yield hits
                if unread := unread - len(hits):
                    answer = self.request("POST", "/_search/scroll", scroll | {"scroll": _SCROLL_KEEP_ALIVE})
                    scroll["scroll_id"] = answer["_scroll_id"]
        finally:
            with suppress(AdaptorError):  # the scroll also expires by itself
                self.request("DELETE", "/_search/scroll", scroll, seconds=1)

    def refresh(self, index: str, seconds: float = READ_SECONDS) -> None:
        # A reader without this privilege sees the documents after the server's own refresh.
        with suppress(ForbiddenError):
            self.request("POST", f"/{index}/_refresh", seconds=seconds, absent_on=NO_INDEX)

    def failure(self, status: int, fault: Any) -> AdaptorError:
        """Translates the status and error body of a request, or of one bulk item, to adaptor's error."""
        reason = f"{fault.get('type')}: {fault.get('reason')}" if isinstance(fault, dict) else f"HTTP {status}"
        for secret in filter(None, (self._key, *(self._login or ()))):
            reason = reason.replace(secret, "***")
        where = self.name
        if status == 401 and self._key:
            return InputError(f"{where} refused the API key. Check store.api_key.")
        if status == 401 and self._login:
            return InputError(f"{where} refused the username and password. Check store.username and store.password.")
        if status == 401:
            return InputError(f"{where} wants credentials. Set store.api_key, or store.username and store.password.")
        if reason.startswith("cluster_block_exception"):
            return BlockedError(f"{where} cannot serve now ({reason[:300]}).")
        if is_transient(status) or (status == 404 and reason.startswith(_SHARD_GONE)):
            return UnavailableError(f"{where} cannot serve now ({reason[:300]}).")
        if status == 403:
            return ForbiddenError(f"{where} denies these credentials a privilege ({reason[:500]}).")
        kind = MissingIndexError if reason.startswith(NO_INDEX) else RefusedError
        return kind(f"{where} refused a request ({reason[:300]}).")

    def close(self) -> None:
        self._transport.close()

    def _recognize(self, has_product_header: bool, status: int, answer: Any) -> None:
        """Raises unless the response is from Elasticsearch or OpenSearch. The first request must ask for a mapping."""
        if self._answered:
            recognized = isinstance(answer, dict) and (has_product_header or self._product == "OpenSearch")
        else:
            # OpenSearch sends no such header, so the body must tell. That also shows a wrong path in the URL.
            recognized = _answers_mapping_request(status, answer)
        if not recognized:
            raise self._wrong_server_error()
        self._answered, self._product = True, "Elasticsearch" if has_product_header else "OpenSearch"

    def _wrong_server_error(self) -> AdaptorError:
        kind = UnavailableError if self._answered else InputError
        return kind(f"The server at {self.address} does not answer as Elasticsearch or OpenSearch. Check store.url.")

    def _connection_error(self, error: TransportError, seconds: float) -> AdaptorError:
        where = self.name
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


def _answers_mapping_request(status: int, answer: Any) -> bool:
    match answer:
        case {"error": {"type": str()}}:
            return status == 404
        case dict() if answer:
            return all(isinstance(each, dict) and "mappings" in each for each in answer.values())
    return False


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
