"""The [target] table of the http target."""

from __future__ import annotations

from typing import Literal, Self
from urllib.parse import parse_qsl, urlsplit

from pydantic import Field, model_validator

from adaptor.study.base import Section
from adaptor.study.urls import Headers, ServerUrl, check_ca_file
from adaptor.targets.secrets import variables_in

_LONG_SEGMENT = 16
"""A part of a path that is this long may be a token, as in a webhook's URL."""


class HttpSettings(Section):
    configuration_url: ServerUrl = Field(
        description='Gets the parameters and a tag: `{"threads": 4, "adaptor_tag": "..."}`.'
    )
    events_url: ServerUrl = Field(description="Answers a GET with events.")
    method: Literal["POST", "PUT", "PATCH"] = Field("POST", description="How the configuration is sent.")
    headers: Headers = Field(
        default_factory=dict,
        description="Sent to both URLs. A user and a password in a URL become basic authentication.",
    )
    timeout: float = Field(30, gt=0, le=86_400, description="Seconds for a whole request.")
    retries: int = Field(
        3,
        ge=0,
        le=10,
        description="Further attempts before the system counts as unreachable, after pauses that double from 0.25 s.",
    )
    settle: float = Field(0, ge=0, description="Seconds between sending a configuration and the next read.")
    interval: float = Field(
        0,
        ge=0,
        description="Seconds between an answer with events and the next read. Set it if the server gives a figure "
        "that it renews only now and then.",
    )
    ca_file: str | None = Field(
        None, min_length=1, description="A PEM file of the authorities to trust. By default the system's."
    )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_ca_file(self.ca_file, self.configuration_url, self.events_url)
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
