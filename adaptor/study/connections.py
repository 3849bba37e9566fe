"""The tables of a study file that say where the system and the store are."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import BeforeValidator, ConfigDict, SecretStr, field_validator, model_validator

from adaptor.study.base import Section
from adaptor.study.sections import Name
from adaptor.words import suggest


class TargetTable(Section):
    """Each target checks its own keys, since other packages can add targets."""

    model_config = ConfigDict(extra="allow")

    type: Name

    def __repr_args__(self) -> list[tuple[str, str]]:
        # The other keys may hold secrets.
        return [("type", self.type)]


class SqliteSettings(Section):
    type: Literal["sqlite"] = "sqlite"
    path: Name | None = None


class ElasticsearchSettings(Section):
    type: Literal["elasticsearch"]
    url: SecretStr
    """Secret because it may hold a password. Messages show `address`."""
    prefix: str = "adaptor"
    api_key: SecretStr | None = None
    username: Name | None = None
    password: SecretStr | None = None
    ca_file: Name | None = None

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: SecretStr) -> SecretStr:
        try:
            parts = urlsplit(url.get_secret_value())
            valid = parts.scheme in ("http", "https") and parts.port != 0 and (parts.hostname or "").encode("idna")
        except ValueError:
            valid = False
        # A password with a slash in it would otherwise pass for a path, and be shown.
        if not valid or "@" in parts.path or re.search(r"[\s?#]", url.get_secret_value()):
            raise ValueError('should be an address such as "https://localhost:9200", with any password in `password`')
        return url

    @field_validator("prefix")
    @classmethod
    def _check_prefix(cls, prefix: str) -> str:
        if not re.fullmatch(r"[a-z0-9][a-z0-9_.-]{0,99}", prefix):
            raise ValueError("should be up to 100 of a-z, 0-9, '-', '_' and '.', and start with a letter or a digit")
        return prefix

    @field_validator("api_key")
    @classmethod
    def _check_api_key(cls, key: SecretStr | None) -> SecretStr | None:
        if key is not None and not re.fullmatch(r"\s*[!-~]+\s*", key.get_secret_value()):
            raise ValueError("should be the encoded key that Elasticsearch gave, or its two parts as id:api_key")
        return key

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        parts = urlsplit(self.url.get_secret_value())
        if (self.username is None) != (self.password is None):
            raise ValueError("username and password go together; add the other")
        if sum(way is not None for way in (self.api_key, self.username, parts.username)) > 1:
            raise ValueError("keep one way to sign in: api_key, or username and password, or a user in the url")
        if self.ca_file and parts.scheme != "https":
            raise ValueError("ca_file needs a url that starts with https://")
        return self

    @property
    def address(self) -> str:
        """The URL with its port, and without a user or a password."""
        parts = urlsplit(self.url.get_secret_value())
        port = "" if parts.port else f":{443 if parts.scheme == 'https' else 80}"
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2].rstrip(':')}{port}{parts.path.rstrip('/')}"

    @property
    def login(self) -> tuple[str, str] | None:
        if self.username is not None and self.password is not None:
            return self.username, self.password.get_secret_value()
        parts = urlsplit(self.url.get_secret_value())
        return None if parts.username is None else (unquote(parts.username), unquote(parts.password or ""))


_STORES: dict[str, type[Section]] = {"sqlite": SqliteSettings, "elasticsearch": ElasticsearchSettings}


def _by_type(table: Any) -> Any:
    """Checks the table as the one type that it names, so that no message speaks of the other."""
    if isinstance(table, tuple(_STORES.values())):
        return table
    if not isinstance(table, Mapping):
        raise ValueError("should be a table")
    if "url" in table and "type" not in table:
        raise ValueError('has a url but no type. Add type = "elasticsearch"')
    kind = str(table.get("type", "sqlite"))
    if kind not in _STORES:
        raise ValueError(f"unknown type '{kind}'. {suggest(kind, _STORES)}")
    return _STORES[kind].model_validate(table)


StoreSettings = Annotated[SqliteSettings | ElasticsearchSettings, BeforeValidator(_by_type)]
