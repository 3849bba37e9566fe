"""Token providers for SASL/OAUTHBEARER. The client takes one as `sasl_oauth_token_provider`."""

from __future__ import annotations

import base64
import json
import logging
import math
import os
import re
import shlex
import ssl
import sys
import time
import urllib.request
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import quote_plus, urlencode, urlsplit

from kafka.errors import KafkaError

from adaptor.errors import AdaptorError, InputError, UnavailableError

try:
    from kafka.net.sasl.oauth import AbstractTokenProvider
except ImportError:  # kafka-python 2
    from kafka.sasl.oauth import AbstractTokenProvider

log = logging.getLogger("adaptor.client.tokens")

_TIMEOUT_SECONDS = 4
_RETRY_SECONDS = 1
_UNKNOWN_LIFETIME_SECONDS = 60
_MAX_MARGIN_SECONDS = 10
_MAX_ANSWER_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class Token:
    value: str = field(repr=False)
    expires_at: float
    """In seconds since 1970."""


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Reuses a token for half of its lifetime. While no new one can be had, it uses the old one until that expires.

    It takes no lock, which a fork could copy in the locked state. At worst, two threads each fetch a token.
    """

    def __init__(self, extensions: Mapping[str, str] | None = None) -> None:
        self._extensions = dict(extensions or {})
        for name, value in self._extensions.items():
            # The grammar of RFC 7628. Any other character could end the field in the login message.
            if name == "auth" or not re.fullmatch("[A-Za-z]+", name) or not re.fullmatch("[ -~]+", value):
                raise InputError("A SASL extension needs a name of letters, not 'auth', and a value in ASCII.")
        self._token = Token("", 0)
        self._failure: AdaptorError | None = None
        self._fetch_at = 0.0

    @abstractmethod
    def fetch(self) -> Token:
        """Returns a new token. Raises InputError for a wrong setting, and UnavailableError if a retry may help."""

    def current(self) -> Token:
        """Returns a token that has not expired, or raises the error of the last `fetch`."""
        if time.time() >= self._fetch_at:
            self._refresh()
        if self._failure and time.time() >= self._token.expires_at:
            raise type(self._failure)(str(self._failure))
        return self._token

    def token(self) -> str:
        """kafka-python calls this at each login, and handles only its own errors."""
        try:
            return self.current().value
        except AdaptorError as error:
            raise KafkaError(str(error)) from None

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _refresh(self) -> None:
        try:
            token, now = self.fetch(), time.time()
            if (lifetime := token.expires_at - now) <= 0:
                raise UnavailableError("The token for Kafka has expired already. Check its source, and the clock.")
        except AdaptorError as error:
            # Warn even if it has expired, since Kafka's client may report that as a mere timeout.
            if not self._failure and self._token.value:
                log.warning("The token for Kafka cannot be renewed, and logins fail once it has expired. %s", error)
            self._failure, self._fetch_at = error, time.time() + _RETRY_SECONDS
            return
        # Give the token up early, or a broker could find it expired on arrival and refuse the login.
        self._token = Token(token.value, token.expires_at - min(lifetime / 4, _MAX_MARGIN_SECONDS))
        self._failure, self._fetch_at = None, now + lifetime / 2


class ClientCredentials(TokenProvider):
    def __init__(
        self,
        token_url: str,
        client_id: str,
        client_secret: str,
        *,
        scope: str | None = None,
        audience: str | None = None,
        ca_file: str | os.PathLike[str] | None = None,
        extensions: Mapping[str, str] | None = None,
    ) -> None:
        """Gets tokens with the client credentials grant of OAuth 2.0 (RFC 6749, section 4.4).

        `ca_file` has the CAs to trust for `token_url`. `extensions` go to the broker with each token.
        """
        super().__init__(extensions)
        if not re.fullmatch(r"https?://[\w.:\[\]-]+([/?][!-~]*)?", token_url, re.ASCII) or "@" in token_url:
            raise InputError("token_url must start with https:// or http://, and have no user, password or space.")
        self._url, self._endpoint = token_url, f"The token endpoint at {urlsplit(token_url).netloc}"
        login = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(client_secret)}".encode()).decode()
        self._headers = {"Authorization": f"Basic {login}", "Accept": "application/json"}
        form = {"grant_type": "client_credentials", "scope": scope, "audience": audience}
        self._form = urlencode({name: value for name, value in form.items() if value}).encode()
        try:
            context = ssl.create_default_context(cafile=ca_file)
        except OSError as error:
            raise InputError(f"The CA file {ca_file} cannot be used: {error}") from None
        # Without the default handlers, every status is returned, and no redirect takes the secret elsewhere.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.ProxyHandler())
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler(context=context))

    def fetch(self) -> Token:
        request = urllib.request.Request(self._url, self._form, self._headers)
        try:
            with self._opener.open(request, timeout=_TIMEOUT_SECONDS) as response:
                status, answer = response.status, _json_object(response.read(_MAX_ANSWER_BYTES))
        except (OSError, HTTPException) as error:
            reason = getattr(error, "reason", error)
            if isinstance(reason, ssl.SSLCertVerificationError):
                raise InputError(f"{self._endpoint} is not trusted: {reason}. Check its ca_file.") from None
            raise UnavailableError(f"{self._endpoint} does not answer: {reason}.") from None
        if status >= 500 or status in (408, 429):
            raise UnavailableError(f"{self._endpoint} answers with HTTP {status}.")
        if status != 200:
            # Show only the standard error code, since the rest of the answer may repeat the request.
            code = str(answer.get("error"))
            cause = f" ({code})" if re.fullmatch("(invalid|unauthorized|unsupported|access)_[a-z_]+", code) else ""
            raise InputError(
                f"{self._endpoint} refused the request with HTTP {status}{cause}. "
                "Check token_url, client_id, client_secret, scope and audience."
            )
        if not _is_token(value := answer.get("access_token", "")):
            raise InputError(f"{self._endpoint} gave no access_token. Check token_url.")
        lifetime = _seconds(answer.get("expires_in"))
        return Token(value, time.time() + lifetime if lifetime else _expiry_of(value))


class TokenFile(TokenProvider):
    def __init__(self, path: str | os.PathLike[str], *, extensions: Mapping[str, str] | None = None) -> None:
        """Reads a file that another process keeps fresh, such as a projected service account token in Kubernetes."""
        super().__init__(extensions)
        self._path = Path(path).absolute()

    def fetch(self) -> Token:
        # Neither failure is final, because the file may be in the middle of being rewritten.
        try:
            value = self._path.read_text(encoding="ascii", errors="replace").strip()
        except OSError as error:
            raise UnavailableError(f"The token file {self._path} cannot be read: {error.strerror}.") from None
        if not _is_token(value):
            raise UnavailableError(f"The token file {self._path} must hold one token and nothing else.")
        return Token(value, _expiry_of(value))


class MskIam(TokenProvider):
    def __init__(self, region: str) -> None:
        """Signs tokens for Amazon MSK's IAM access control, with the AWS SDK's default credentials."""
        super().__init__()
        if not re.fullmatch(r"[a-z]+(-[a-z]+)+-\d+", region):
            raise InputError(f"{region!r} is not an AWS region, such as 'eu-west-1'.")
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            command = f"{shlex.quote(sys.executable)} -m pip install aws-msk-iam-sasl-signer-python"
            raise InputError(f"MSK IAM needs AWS's signer, from the extra 'msk'. Add it with: {command}") from None
        self._region, self._sign = region, MSKAuthTokenProvider.generate_auth_token

    def fetch(self) -> Token:
        try:
            value, expires_at_ms = self._sign(self._region)
        except Exception as error:
            # The signer fails with an AttributeError if the SDK finds no credentials.
            reason = "none were found" if isinstance(error, AttributeError) else str(error).rstrip(".")
            raise UnavailableError(f"MSK IAM needs AWS credentials: {reason}.") from None
        return Token(value, expires_at_ms / 1000)


def _is_token(value: object) -> bool:
    return isinstance(value, str) and bool(re.fullmatch(r"[A-Za-z0-9._~+/-]+=*", value))  # RFC 6750's b64token


def _expiry_of(token: str) -> float:
    """Returns a JWT's `exp` claim. Any other token is taken to be short-lived."""
    with suppress(IndexError, ValueError):
        if expires_at := _seconds(_json_object(base64.urlsafe_b64decode(token.split(".")[1] + "==")).get("exp")):
            return expires_at
    return time.time() + _UNKNOWN_LIFETIME_SECONDS


def _json_object(data: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(found := json.loads(data), dict):
            return found
    return {}


def _seconds(value: Any) -> float | None:
    """Accepts a number as text too, which is how some providers send `expires_in`."""
    with suppress(TypeError, ValueError, OverflowError):
        if math.isfinite(seconds := float(value)):
            return seconds
    return None
