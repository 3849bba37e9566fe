"""The [store] table of a study file."""

from __future__ import annotations

import builtins
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar
from urllib.parse import unquote, urlsplit

from pydantic import BeforeValidator, ConfigDict, Field, SecretStr, ValidationError, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from adaptor.core.formatting import suggest
from adaptor.core.plugins import Registry
from adaptor.errors import InputError
from adaptor.study.base import Name, Section
from adaptor.study.messages import explain
from adaptor.study.urls import ServerUrl, check_ca_file

STORES = Registry(
    "adaptor.stores",
    {
        "sqlite": "adaptor.stores.sqlite:SqliteStore",
        "memory": "adaptor.stores.memory:MemoryStore",
        "elasticsearch": "adaptor.stores.elasticsearch.store:ElasticsearchStore",
    },
)

_Model = TypeVar("_Model", bound=Section)

KeepDays = Annotated[
    float | None,
    Field(
        gt=0,
        allow_inf_nan=False,
        description="[Delete raw events](stores.md#retention) after this many days. By default nothing is deleted.",
    ),
]


class SqliteSettings(Section):
    type: Literal["sqlite"] = Field("sqlite", description="[One file](stores.md#sqlite) on a local disk.")
    path: Name | None = Field(None, description="The file. By default `.adaptor/adaptor.db` in the working folder.")
    keep_days: KeepDays = None


class MemorySettings(Section):
    type: Literal["memory"] = Field(
        description="[This process's memory](stores.md#memory). Nothing is written, and all is lost when it ends."
    )


class ElasticsearchSettings(Section):
    type: Literal["elasticsearch"] = Field(
        description="[Indices on Elasticsearch or OpenSearch](elasticsearch.md), which several machines can share."
    )
    url: ServerUrl = Field(description="A node's or load balancer's URL. It may have a path and `user:password@`.")
    prefix: str = Field("adaptor", description="The prefix of every index name.")
    api_key: SecretStr | None = Field(None, description="The encoded key, or `id:api_key`.")
    username: Name | None = Field(None, description="The user to sign in as, with `password`, instead of an API key.")
    password: SecretStr | None = Field(None, description="The password of `username`.")
    ca_file: Name | None = Field(None, description="A PEM file of trusted CA certificates. By default the system's.")
    rollover_events: int = Field(
        100_000_000,
        ge=1,
        le=2_000_000_000,
        description="[Start a new index](elasticsearch.md#rollover) when one holds this many events.",
    )
    rollover_gb: float = Field(
        40, gt=0, allow_inf_nan=False, description="Also start one when an index's primary shards reach this size."
    )
    keep_days: KeepDays = None

    @field_validator("url")
    @classmethod
    def _check_no_query(cls, url: SecretStr) -> SecretStr:
        if "?" in url.get_secret_value():
            raise ValueError('should be a URL with no "?", such as "https://localhost:9200"')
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
        check_ca_file(self.ca_file, self.url)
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


class PluginStoreSettings(Section):
    """The table of a store that another package adds. That store validates its own keys."""

    model_config = ConfigDict(extra="allow")

    if TYPE_CHECKING:  # With a literal here, mypy can narrow StoreSettings by its `type`.
        type: Literal["any other name"]
    else:
        type: Name = Field(description="A store that another package adds.")

    def validated(self, model: builtins.type[_Model]) -> _Model:
        """Returns the keys other than `type` as a `model`, or raises InputError that names each wrong key."""
        try:
            return model.model_validate(self.model_extra)
        except ValidationError as error:
            raise InputError(explain(error, None, within="store")) from None

    def __repr_args__(self) -> list[tuple[str, str]]:
        # The other keys may hold secrets.
        return [("type", self.type)]


_BUILT_IN: dict[str, type[Section]] = {
    "sqlite": SqliteSettings,
    "memory": MemorySettings,
    "elasticsearch": ElasticsearchSettings,
}


def _by_type(table: Any) -> Any:
    """Validates the table only as the type that it names, so that no message mentions another type's keys."""
    if isinstance(table, SqliteSettings | MemorySettings | ElasticsearchSettings | PluginStoreSettings):
        return table
    if not isinstance(table, Mapping):
        raise ValueError("should be a table")
    if "url" in table and "type" not in table:
        raise ValueError('has a url but no type. Add type = "elasticsearch"')
    kind = str(table.get("type", "sqlite"))
    if STORES.find(kind) is None:
        if kind == "opensearch":
            raise ValueError('use type = "elasticsearch" for OpenSearch too')
        raise ValueError(f"unknown type '{kind}'. {suggest(kind, STORES.names())}")
    return _BUILT_IN.get(kind, PluginStoreSettings).model_validate(table)


StoreSettings = Annotated[
    SqliteSettings | ElasticsearchSettings | MemorySettings | SkipJsonSchema[PluginStoreSettings],
    BeforeValidator(_by_type),
]
