"""The table `schema_registry` of a Kafka source."""

from __future__ import annotations

import re
from base64 import b64encode
from importlib.util import find_spec
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, model_validator

from adaptor.errors import InputError, MissingExtraError
from adaptor.study import Study
from adaptor.study.base import Name, Section
from adaptor.study.urls import Headers, ServerUrl


class SchemaRegistry(Section):
    url: ServerUrl = Field(
        description="The registry's Confluent-compatible API, such as `http://localhost:8081`. Apicurio's has a path, "
        "such as `/apis/ccompat/v6`."
    )
    username: Name | None = Field(None, description="The user, or API key, for basic authentication.")
    password: SecretStr | None = Field(None, description='The password, or API secret. Write `"${NAME}"`.')
    bearer_token: SecretStr | None = Field(None, description='A token in place of a user. Write `"${NAME}"`.')
    headers: Headers = Field(default_factory=dict, description="Sent with each request.")
    ca_file: Path | None = Field(None, description="A PEM file of trusted CAs. By default the system's.")
    cert_file: Path | None = Field(None, description="A client certificate.")
    key_file: Path | None = Field(None, description="The key of that certificate. By default it is in `cert_file`.")
    key_password: SecretStr | None = Field(None, description="The password of that key.")
    timeout: float = Field(5, gt=0, le=600, description="Seconds to wait for the registry before a trial is withdrawn.")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        url = urlsplit(self.url.get_secret_value())
        if "," in url.netloc.rpartition("@")[2] or "://" in url.path:
            raise ValueError("url takes one address; put several registries behind a load balancer")
        if (self.username is None) != (self.password is None):
            raise ValueError("username and password go together")
        in_headers = "authorization" in map(str.lower, self.headers)
        if sum(map(bool, (self.username, self.bearer_token, "@" in url.netloc, in_headers))) > 1:
            raise ValueError("log in by only one of username, bearer_token, a user in url and an Authorization header")
        if self.bearer_token and not re.fullmatch(r"[!-~]+", self.bearer_token.get_secret_value().strip()):
            raise ValueError("bearer_token should be one word of ASCII")
        if (self.ca_file or self.cert_file) and url.scheme != "https":
            raise ValueError("ca_file and cert_file need a url that starts with https://")
        if (self.key_file or self.key_password) and not self.cert_file:
            raise ValueError("key_file and key_password need cert_file")
        return self

    @property
    def all_headers(self) -> dict[str, str]:
        headers = {name: value.get_secret_value() for name, value in self.headers.items()}
        if self.bearer_token:
            headers["Authorization"] = f"Bearer {self.bearer_token.get_secret_value().strip()}"
        if self.password is not None:
            login = f"{self.username}:{self.password.get_secret_value()}".encode(errors="surrogateescape")
            headers["Authorization"] = f"Basic {b64encode(login).decode()}"
        return headers

    def resolved(self, study: Study) -> Self:
        """Returns the settings with their files found beside the study. Raises if a file or the extra is missing."""
        table = f"{study.target_key}.schema_registry"
        if not all(map(find_spec, ("fastavro", "grpc_tools"))):
            raise MissingExtraError(table, "schemas")
        files = {key: study.resolve(path) for key, path in self if isinstance(path, Path)}
        for key, path in files.items():
            if not path.is_file():
                raise InputError(f"{table}.{key}: there is no file {path}.")
        return self.model_copy(update=files)
