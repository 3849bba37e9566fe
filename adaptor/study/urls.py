"""URLs and headers in a study file. Any part of one may be a secret, so no message here shows its value."""

from __future__ import annotations

import re
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, SecretStr

_RESERVED_HEADERS = ("connection", "content-length", "transfer-encoding")


def _check_url(secret: SecretStr) -> SecretStr:
    url = secret.get_secret_value().strip()
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.port != 0 and (parts.hostname or "").encode("idna")
    except ValueError:
        valid = False
    if not valid or not re.fullmatch(r'[!"$-~]+', url):
        raise ValueError(
            'should be a URL that starts with https:// or http://. Percent-encode spaces, "#" and all that is not ASCII'
        )
    return SecretStr(url)


def _check_host_may_be_shown(secret: SecretStr) -> SecretStr:
    # A password that contains a slash would be parsed as a host and a path, and messages would show its start.
    if "@" in urlsplit(secret.get_secret_value()).path:
        raise ValueError('should be a URL with no "@" in its path. Write "@" as %40, and a "/" in a password as %2F')
    return secret


def _check_headers(headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
    for name, value in headers.items():
        # The message omits the name, which may be a whole header with its value.
        if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII):
            raise ValueError('a header\'s name may have no space or colon; write { Authorization = "Bearer ${TOKEN}" }')
        if name.lower() in _RESERVED_HEADERS:
            raise ValueError(f"adaptor sets {name} itself; remove it")
        if not re.fullmatch(r"[ -~]*", value.get_secret_value().strip()):
            raise ValueError(f"the value of {name} should be one line of ASCII")
    return headers


Url = Annotated[SecretStr, AfterValidator(_check_url)]
ServerUrl = Annotated[Url, AfterValidator(_check_host_may_be_shown)]
"""A URL whose host may appear in messages."""
Headers = Annotated[dict[str, SecretStr], AfterValidator(_check_headers)]


def check_ca_file(ca_file: str | None, *urls: SecretStr) -> None:
    if ca_file and not any(urlsplit(url.get_secret_value()).scheme == "https" for url in urls):
        raise ValueError("ca_file needs a URL that starts with https://")
