"""The table of a study file that says how a run is watched from outside."""

from __future__ import annotations

import re
from typing import Any, Literal, NamedTuple, Self, get_args
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from adaptor.study.base import Section
from adaptor.study.sections import Name

Occasion = Literal["abort", "promotion", "rollback", "approval"]

LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:(?:\[(?P<six>[0-9A-Fa-f:.]+)\]|(?P<host>[A-Za-z0-9_.-]+)):)?(?P<port>[0-9]{1,5})")
_OWN_HEADERS = ("connection", "content-length", "transfer-encoding")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def address_of(text: str) -> Address:
    found = _ADDRESS.fullmatch(text.strip())
    if not found or not 0 < int(found["port"]) < 2**16:
        raise ValueError('should be a port from 1 to 65535, or a host and a port such as "0.0.0.0:9464"')
    return Address(found["six"] or found["host"] or LOOPBACK, int(found["port"]))


class WebhookSettings(Section):
    url: SecretStr
    """Any part of it may be the secret, even the host, so no message shows any."""
    headers: dict[str, SecretStr] = Field(default_factory=dict)
    events: tuple[Occasion, ...] = Field(get_args(Occasion), min_length=1)
    timeout: float = Field(5.0, gt=0, le=60, description="Seconds for one attempt.")
    ca_file: Name | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, secret: SecretStr) -> SecretStr:
        url = secret.get_secret_value().strip()
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.port != 0 and (parts.hostname or "").encode("idna")
        except ValueError:
            valid = False
        if not valid or not re.fullmatch(r"[!-~]+", url):
            raise ValueError("should be an address that starts with https:// or http://, in ASCII and with no spaces")
        return SecretStr(url)

    @field_validator("headers")
    @classmethod
    def _check_headers(cls, headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
        for name, value in headers.items():
            # Not shown, since it may be a whole header with its value.
            if not re.fullmatch(r"[A-Za-z0-9_.-]+", name):
                raise ValueError("a header's name should be letters, digits and '-', as in Authorization = \"...\"")
            if name.lower() in _OWN_HEADERS:
                raise ValueError(f"adaptor sets {name} itself; remove it")
            if not re.fullmatch(r"[ -~]*", value.get_secret_value().strip()):
                raise ValueError(f"the value of {name} should be one line of ASCII")
        return headers

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        parts = urlsplit(self.url.get_secret_value())
        if self.ca_file and parts.scheme != "https":
            raise ValueError("ca_file needs a url that starts with https://")
        if parts.username is not None and "authorization" in map(str.lower, self.headers):
            raise ValueError("keep one way to sign in: a user in the url, or the Authorization header")
        return self


class Operations(Section):
    metrics: str | None = Field(None, description="[HOST:]PORT of the metrics and the health checks.")
    log: Literal["text", "json"] = "text"
    stuck_after: float = Field(300.0, gt=0, description="Seconds without a turn of the loop, outside of long work.")
    longest_work: float | None = Field(None, gt=0, description="Seconds for the start, one measurement or one plan.")
    webhook: WebhookSettings | None = None

    @field_validator("metrics", mode="before")
    @classmethod
    def _check_address(cls, address: Any) -> str | None:
        return None if address is None else str(address_of(str(address)))

    @field_validator("webhook", mode="before")
    @classmethod
    def _url_alone(cls, webhook: Any) -> Any:
        return {"url": webhook} if isinstance(webhook, str) else webhook
