"""Instant queries of Prometheus's HTTP API, and the errors that they can raise."""

from __future__ import annotations

import json
import ssl
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

from adaptor.core.http_client import REQUEST_ERRORS, HttpClient, HttpResponse, failure_cause
from adaptor.core.tls import tls_context
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.targets.prometheus.settings import PrometheusSettings
from adaptor.targets.secrets import Secrets

MAX_RESPONSE_BYTES = 16 * 1024 * 1024
_RETRYABLE_STATUSES = (408, 425, 429, 499)

Series = list[tuple[dict[str, str], float]]
"""The labels and the value of each series of a result."""


class EvaluationError(Exception):
    """The server has no complete result this time. The text is a phrase that follows the query's name."""


class PrometheusApi:
    def __init__(self, settings: PrometheusSettings, ca_file: Path | None, key: str) -> None:
        url = urlsplit(settings.url.get_secret_value())
        self.name = f"Prometheus at {url.scheme}://{url.netloc.rpartition('@')[2]}"
        self._key, self._timeout = key, settings.timeout
        tls = tls_context(ca_file, f"{key}.ca_file") if url.scheme == "https" else None
        endpoint = url._replace(path=f"{url.path.rstrip('/')}/api/v1/query").geturl()
        headers = {"Accept": "application/json", "Cache-Control": "no-store"} | settings.all_headers
        self._client = HttpClient(endpoint, headers, settings.timeout, lambda: tls)
        self.secrets = Secrets([*settings.secrets, ("password", self._client.credentials)])

    def now_ms(self) -> int:
        """The time by the server's clock, which also stamps the samples."""
        try:
            ((_, seconds),) = self.query("time()", None, f"{self._key}.url")
            return round(seconds * 1000)
        except (EvaluationError, ValueError, OverflowError):
            raise UnavailableError(f"{self.name} does not tell its time.") from None

    def query(self, text: str, at_ms: int | None, key: str) -> Series:
        """Raises UnavailableError during an outage, and an InputError that names `key` if the query is wrong."""
        parameters = {"query": text} | ({} if at_ms is None else {"time": f"{at_ms / 1000:.3f}"})
        response = self._get(urlencode(parameters, errors="replace"))
        if len(response.body) > MAX_RESPONSE_BYTES:
            raise EvaluationError(f"returned over {MAX_RESPONSE_BYTES >> 20} MB; aggregate it, as with sum(...)")
        try:
            answer = json.loads(response.body)
            if answer["status"] == "success" and response.ok and not answer.get("warnings"):
                return _series_of(answer["data"], key)
            # A server that merges several others warns when one of them is missing.
            said = self.secrets.reason(str(answer.get("error") or answer["warnings"][0]))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, RecursionError):
            raise AdaptorError(
                f"{self.name} answers {response.words}, without a query's result. {self._key}.url should be the "
                "server's final address, without /api/v1."
            ) from None
        if response.status == 400:
            raise InputError(f"{key}: Prometheus refuses it: {said}")
        raise EvaluationError(f"has no complete result: {said}")

    def close(self) -> None:
        self._client.close()

    def _get(self, query: str) -> HttpResponse:
        try:
            response = self._client.request("GET", None, query, MAX_RESPONSE_BYTES + 1)
        except ssl.SSLCertVerificationError as error:
            raise AdaptorError(
                f"The certificate of {self.name} is not trusted: {error.verify_message}. See {self._key}.ca_file."
            ) from None
        except REQUEST_ERRORS as error:
            cause = failure_cause(error, self._timeout)
            raise UnavailableError(f"{self.name} does not answer: {cause}.") from None
        if response.status >= 500 or response.status in _RETRYABLE_STATUSES:
            raise UnavailableError(f"{self.name} answers {response.words}.")
        if response.status in (401, 403):
            raise AdaptorError(
                f"{self.name} answers {response.words}. Check {self._key}.bearer_token, or {self._key}.username and "
                f"{self._key}.password."
            )
        return response


def _series_of(data: dict[str, Any], key: str) -> Series:
    if data["resultType"] == "scalar":
        return [({}, float(data["result"][1]))]
    results = data["result"] or []
    if data["resultType"] == "vector" and any("histogram" in each for each in results):
        raise InputError(
            f"{key}: returns a native histogram, which adaptor cannot read. Query classic buckets, as in "
            "sum by (le) (increase(NAME_bucket[$window])), or take a number of it with histogram_quantile."
        )
    if data["resultType"] != "vector":
        raise InputError(f"{key}: does not return a number. Use a function such as avg_over_time(...[$window]).")
    return [(dict(each["metric"]), float(each["value"][1])) for each in results]
