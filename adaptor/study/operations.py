"""The [operations] table of a study file: metrics, health checks, the log format and the webhook."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from adaptor.study.base import Name, Section
from adaptor.study.urls import Headers, Url, check_ca_file

WebhookKind = Literal["abort", "promotion", "rollback", "approval"]
Port = Annotated[int, Field(ge=1, le=65535)]

LOOPBACK = "127.0.0.1"
_ADDRESS = re.compile(r"(?:(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>[A-Za-z0-9_.-]+)):)?(?P<port>[0-9]{1,5})")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def address_of(text: str) -> Address:
    found = _ADDRESS.fullmatch(text.strip())
    if not found or not 0 < int(found["port"]) < 2**16:
        raise ValueError('should be a port from 1 to 65535, or a host and a port such as "0.0.0.0:9464"')
    return Address(found["ipv6"] or found["host"] or LOOPBACK, int(found["port"]))


class WebhookSettings(Section):
    url: Url = Field(description="Gets a POST of one JSON object for each message.")
    """Any part of the URL may be secret, even the host, so no message shows any of it."""
    headers: Headers = Field(
        default_factory=dict, description='Sent with each message, as in `{ Authorization = "Bearer ${TOKEN}" }`.'
    )
    on: tuple[WebhookKind, ...] = Field(
        get_args(WebhookKind), min_length=1, description="The kinds of message to send."
    )
    timeout: float = Field(5.0, gt=0, le=60, description="Seconds for one attempt.")
    ca_file: Name | None = Field(None, description="A PEM file of the authorities to trust. By default the system's.")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        parts = urlsplit(self.url.get_secret_value())
        check_ca_file(self.ca_file, self.url)
        if parts.username is not None and "authorization" in map(str.lower, self.headers):
            raise ValueError("keep one way to sign in: a user in the url, or the Authorization header")
        return self


class Operations(Section):
    metrics: str | None = Field(
        None,
        description="Where [metrics](operations.md#metrics) and health checks are served: a port on 127.0.0.1, or "
        '`"HOST:PORT"`, as in `"0.0.0.0:9464"` or `"[::1]:9464"`.',
    )
    log_format: Literal["text", "json"] = Field(
        "text", description='With `"json"`, standard error holds [one JSON object a line](operations.md#json-log).'
    )
    stuck_after: float = Field(
        300.0, gt=0, description="Seconds without an iteration until the loop is [stuck](operations.md#health-checks)."
    )
    longest_work: float | None = Field(
        None, gt=0, description="Seconds that startup, one measurement or one plan may take. By default unlimited."
    )
    webhook: WebhookSettings | None = Field(
        None, description="The [webhook](operations.md#webhook): a table, or its URL alone."
    )

    @field_validator("metrics", mode="before", json_schema_input_type=Port | str | None)
    @classmethod
    def _check_address(cls, address: Any) -> str | None:
        return None if address is None else str(address_of(str(address)))

    @field_validator("webhook", mode="before", json_schema_input_type=Url | WebhookSettings | None)
    @classmethod
    def _expand_url_shorthand(cls, webhook: Any) -> Any:
        return {"url": webhook} if isinstance(webhook, str) else webhook
