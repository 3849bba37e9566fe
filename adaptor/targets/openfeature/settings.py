"""The [apply] table of the openfeature actuator."""

from __future__ import annotations

import os
import re
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.base import Section
from adaptor.study.urls import ServerUrl, check_ca_file
from adaptor.targets.openfeature.flags import RESERVED_FLAGS

TOKEN_VARIABLE = "ADAPTOR_TOKEN"


class OpenFeatureSettings(Section):
    url: ServerUrl = Field(SecretStr("http://127.0.0.1:8000"), description="Where the run reaches `adaptor serve`.")
    token: SecretStr | None = Field(
        None, description="The token of `adaptor serve`. By default the environment variable `ADAPTOR_TOKEN`."
    )
    expiry: float = Field(30, ge=3, description="Seconds until the endpoint drops a trial that is not renewed.")
    timeout: float = Field(10, gt=0, le=86_400, description="Seconds for a whole request to the endpoint.")
    ca_file: str | None = Field(
        None, min_length=1, description="A PEM file of the authorities to trust. By default the system's."
    )

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        parts = urlsplit(url.get_secret_value())
        if "?" in url.get_secret_value() or "@" in parts.netloc:
            raise ValueError("should have no query and no login. Give the secret as apply.token")
        return url

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_ca_file(self.ca_file, self.url)
        return self

    @property
    def bearer_token(self) -> str:
        """The token to send, or an empty string."""
        return self.token.get_secret_value() if self.token else os.environ.get(TOKEN_VARIABLE, "")


def settings_of(study: Study) -> OpenFeatureSettings:
    settings = study.target_settings(OpenFeatureSettings)
    if not re.fullmatch("[!-~]*", settings.bearer_token):
        key = "apply.token" if settings.token else TOKEN_VARIABLE
        raise InputError(f"{key}: should be ASCII letters, digits or punctuation, with no space.")
    for name in RESERVED_FLAGS:
        if name in study.parameters:
            raise InputError(f"parameters.{name}: adaptor serves a flag of its own under this name. Rename it.")
    # These sources choose an event's arm themselves, while the endpoint would give their requests both arms.
    if study.rollout.splits_traffic and (study.measure is None or study.measure.type == "command"):
        raise InputError(
            "rollout.steps: a command or a function measures the whole system, and cannot tell the two arms of an "
            "OpenFeature split apart. Use steps = [1.0]."
        )
    return settings
