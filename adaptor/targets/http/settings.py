"""The [target] table of the http target."""

from __future__ import annotations

import re
from typing import Literal, Self
from urllib.parse import parse_qsl, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from adaptor.study.base import Section
from adaptor.targets.secrets import variables_in

_LONG_SEGMENT = 16
"""A part of a path that is this long may be a token, as in a webhook's URL."""


class HttpSettings(Section):
    configuration_url: SecretStr
    events_url: SecretStr
    method: Literal["POST", "PUT", "PATCH"] = Field("POST", description="For the configuration.")
    headers: dict[str, SecretStr] = Field(default_factory=dict, description="Sent to both URLs.")
    timeout: float = Field(30, gt=0, le=86_400, description="Seconds for a whole request.")
    retries: int = Field(3, ge=0, le=10, description="Further attempts before the system counts as away.")
    settle: float = Field(0, ge=0, description="Seconds that the system takes to act on a configuration.")
    interval: float = Field(0, ge=0, description="Seconds between an answer with events and the next read.")
    ca_file: str | None = Field(None, min_length=1)

    @field_validator("configuration_url", "events_url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        try:
            parts = urlsplit(url.get_secret_value())
            valid = parts.scheme in ("http", "https") and parts.port != 0 and (parts.hostname or "").encode("idna")
        except ValueError:
            valid = False
        # A password with a slash in it would otherwise pass for a path, and its start for the host.
        if not valid or "@" in parts.path or not re.fullmatch(r'[!"$-~]+', url.get_secret_value()):
            raise ValueError(
                'should be a URL such as "http://localhost:8080/events". Percent-encode spaces, "#", "@" and all '
                "that is not ASCII"
            )
        return url

    @field_validator("headers")
    @classmethod
    def _check_headers(cls, headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
        for name, value in headers.items():
            if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII):
                raise ValueError('a name may have no space or colon; write { Authorization = "Bearer ${TOKEN}" }')
            if not re.fullmatch(r"[ -~]*", value.get_secret_value().strip()):
                raise ValueError(f"the value of {name} should be one line of ASCII")
        return headers

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.ca_file and not any(urlsplit(url).scheme == "https" for url in self._urls):
            raise ValueError("ca_file needs a URL that starts with https://")
        return self

    @property
    def secrets(self) -> list[tuple[str, str]]:
        values = {name: value.get_secret_value().strip() for name, value in self.headers.items()}
        named = [(name, part) for name, value in values.items() for part in (value, value.rpartition(" ")[2])]
        for parts in map(urlsplit, self._urls):
            named += [("password", parts.password or ""), ("user", parts.username or ""), ("query", parts.query)]
            named += parse_qsl(parts.query)
            named += [("path", segment) for segment in parts.path.split("/") if len(segment) >= _LONG_SEGMENT]
        return [*named, *variables_in([*self._urls, *values.values()])]

    @property
    def _urls(self) -> list[str]:
        return [self.configuration_url.get_secret_value(), self.events_url.get_secret_value()]
