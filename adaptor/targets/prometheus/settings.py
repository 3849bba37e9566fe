"""The [measure] table of the prometheus source, checked against the rest of the study."""

from __future__ import annotations

import re
from base64 import b64encode
from typing import Self
from urllib.parse import parse_qsl, urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from adaptor.core.events import INVALID_FIELD, SECONDS_FIELD
from adaptor.core.formatting import suggest
from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.base import Name, Section
from adaptor.study.urls import Headers, ServerUrl, check_ca_file
from adaptor.targets.prometheus import DEFAULT_WINDOW

START_FIELD, END_FIELD, READINGS_FIELD = "window_start", "window_end", "unusable_readings"


class PrometheusSettings(Section):
    url: ServerUrl = Field(description="The server, without `/api/v1`, such as `http://localhost:9090`.")
    queries: dict[Name, Name] = Field(
        min_length=1,
        description="A PromQL query for each field of the event. `$window` is the window as a PromQL duration. A "
        "query that keeps the label `le` gives a [histogram](prometheus.md#percentiles).",
    )
    window: float = Field(
        DEFAULT_WINDOW,
        ge=0.1,
        le=86_400,
        description="Seconds that one event covers. Give it at least four scrape intervals.",
    )
    arm_label: str | None = Field(
        None, description="The label that names the arm, for a [canary beside a control](prometheus.md#a-canary)."
    )
    max_delay: float = Field(
        120, gt=0, description="Seconds to wait for the first scrape after a window. A series without one is stale."
    )
    max_invalid_windows: int = Field(
        3, ge=1, description="A trial fails when this many of its candidate's windows could not be scored."
    )
    bearer_token: SecretStr | None = Field(None, description="For bearer authentication.")
    username: str | None = Field(None, min_length=1, description="For basic authentication, with `password`.")
    password: SecretStr | None = Field(None, description="The password of `username`.")
    headers: Headers = Field(default_factory=dict, description="Sent with each query, such as `X-Scope-OrgID`.")
    ca_file: str | None = Field(
        None, min_length=1, description="A PEM file of the authorities to trust. By default the system's."
    )
    timeout: float = Field(30, gt=0, le=86_400, description="Seconds for one query.")

    @field_validator("queries")
    @classmethod
    def _check_names(cls, queries: dict[str, str]) -> dict[str, str]:
        for name in queries.keys() & {START_FIELD, END_FIELD, READINGS_FIELD, INVALID_FIELD, SECONDS_FIELD}:
            raise ValueError(f"adaptor writes the field {name} itself; give the query another name")
        return queries

    @field_validator("arm_label")
    @classmethod
    def _check_label(cls, label: str | None) -> str | None:
        if label is not None and not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", label):
            raise ValueError('should be the name of a label, such as "arm"')
        return label

    @field_validator("bearer_token")
    @classmethod
    def _check_token(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not re.fullmatch(r"[!-~]+", token.get_secret_value().strip()):
            raise ValueError('should be the token alone, in ASCII and without "Bearer"')
        return token

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_ca_file(self.ca_file, self.url)
        if (self.username is None) != (self.password is None):
            raise ValueError("username and password go together; give both")
        in_url = "@" in urlsplit(self.url.get_secret_value()).netloc
        in_headers = "authorization" in map(str.lower, self.headers)
        if sum(map(bool, (self.bearer_token, self.username, in_url, in_headers))) > 1:
            raise ValueError("give only one of bearer_token, username, a login in the URL and an Authorization header")
        return self

    @property
    def window_ms(self) -> int:
        return round(self.window * 1000)

    @property
    def all_headers(self) -> dict[str, str]:
        headers = {name: value.get_secret_value().strip() for name, value in self.headers.items()}
        if self.bearer_token:
            headers["Authorization"] = f"Bearer {self.bearer_token.get_secret_value().strip()}"
        if self.password is not None:
            login = f"{self.username}:{self.password.get_secret_value()}".encode(errors="replace")
            headers["Authorization"] = f"Basic {b64encode(login).decode()}"
        return headers

    @property
    def secrets(self) -> list[tuple[str, str]]:
        url = urlsplit(self.url.get_secret_value())
        named = [(name, part) for name, value in self.all_headers.items() for part in (value, value.rpartition(" ")[2])]
        password = self.password.get_secret_value() if self.password else url.password
        return [*named, ("password", password or ""), *parse_qsl(url.query)]


def settings_of(study: Study) -> PrometheusSettings:
    settings, key = study.target_settings(PrometheusSettings), study.target_key
    for field in study.fields:
        if field not in (*settings.queries, SECONDS_FIELD):
            raise InputError(
                f"{key}.queries: the study reads '{field}', which has no query. {suggest(field, settings.queries)}"
            )
    if study.rollout.splits_traffic and not settings.arm_label:
        raise InputError(
            f"rollout.steps: Prometheus can tell a canary from its control only by a label. Set {key}.arm_label, "
            "or use steps = [1.0]."
        )
    # Each window is one event of each arm, so the confirmation would take any other share for a sample-ratio mismatch.
    if study.promotion.enabled and study.rollout.steps[-1] < 0.5:
        raise InputError(
            "rollout.steps: a confirmation through Prometheus compares windows of two equal arms. End the steps with "
            "0.5 or more."
        )
    return settings
