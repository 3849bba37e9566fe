"""One attempt to deliver a webhook message. No failure's reason holds any part of the URL or of a header."""

from __future__ import annotations

import socket
import ssl
from dataclasses import dataclass
from pathlib import Path

from adaptor.core.http_client import REQUEST_ERRORS, HttpClient
from adaptor.core.tls import tls_context
from adaptor.errors import InputError
from adaptor.study.operations import WebhookSettings

# An error is described by its type, because its own text may quote the URL. The first match applies.
_REASONS = (
    (TimeoutError, "it did not answer within {timeout:g} s"),
    (socket.gaierror, "its host name is not known"),
    (ConnectionRefusedError, "it refused the connection"),
    (ssl.SSLError, "the TLS connection failed"),
    (ConnectionError, "it hung up"),
    (OSError, "it cannot be reached"),
)


@dataclass(frozen=True, slots=True)
class DeliveryFailure:
    reason: str
    retryable: bool
    retry_after: float = 0.0
    """The seconds that the receiver asked adaptor to wait."""


def webhook_tls_context(ca_file: Path | None) -> ssl.SSLContext:
    return tls_context(ca_file, "operations.webhook.ca_file")


class WebhookEndpoint(HttpClient):
    def __init__(self, settings: WebhookSettings, ca_file: Path | None) -> None:
        headers = {name: value.get_secret_value() for name, value in settings.headers.items()}
        # The CA file is read at each attempt, so that a missing file fails the message and not an operator's rollback.
        url = settings.url.get_secret_value()
        super().__init__(url, headers, settings.timeout, lambda: webhook_tls_context(ca_file))

    def post(self, body: bytes) -> DeliveryFailure | None:
        """Returns None if the receiver accepted it. The response's body is not read: it may be endless, or secret."""
        try:
            response = self.request("POST", body)
        except InputError as error:
            return DeliveryFailure(str(error), False)
        except ssl.SSLCertVerificationError:
            return DeliveryFailure("its certificate is not trusted. Check operations.webhook.ca_file", False)
        except REQUEST_ERRORS as error:
            reason = next((text for kind, text in _REASONS if isinstance(error, kind)), "its answer was not HTTP")
            return DeliveryFailure(reason.format(timeout=self._timeout), True)
        if response.ok:
            return None
        status, retry_after = response.status, response.retry_after
        redirect = ", and adaptor follows no redirect" if 300 <= status < 400 else ""
        wait = float(retry_after) if retry_after.isascii() and retry_after.isdigit() else 0.0
        return DeliveryFailure(f"it answered {status}{redirect}", status in (408, 429) or status >= 500, wait)
