"""The registry's REST API. It tells a schema that does not exist from a registry that cannot say."""

from __future__ import annotations

import json
import ssl
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlsplit
from uuid import UUID

from pydantic import BaseModel, Field, ValidationError

from adaptor.core.http_client import REQUEST_ERRORS, HttpClient, failure_cause
from adaptor.core.tls import tls_context
from adaptor.errors import InputError, UnavailableError
from adaptor.targets.schema_registry.settings import SchemaRegistry

MAX_RESPONSE_BYTES = 32 * 1024 * 1024


class UnknownSchemaError(Exception):
    """The registry works, and does not have the schema. The text names that schema."""


class _Reference(BaseModel):
    name: str
    subject: str
    version: int


class _Answer(BaseModel):
    text: str = Field(alias="schema")
    kind: str | None = Field(None, alias="schemaType")
    references: list[_Reference] | None = None


@dataclass(frozen=True, slots=True)
class Schema:
    kind: str
    """AVRO, PROTOBUF or JSON."""
    text: str
    references: dict[str, str]
    """The text of each direct or indirect reference, by name. Each comes after those that it refers to."""


class RegistryClient:
    """Raises UnavailableError if the registry cannot be asked, and InputError if it refuses the login or the TLS."""

    def __init__(self, settings: SchemaRegistry, table: str) -> None:
        self._settings, self._table = settings, table
        self._url = urlsplit(settings.url.get_secret_value())
        self._tls = _tls_of(settings, table) if self._url.scheme == "https" else None
        self._answers: dict[str, _Answer] = {}
        self._deadline = 0.0
        self.name = f"The Schema Registry at {self._url.netloc.rpartition('@')[2]}"

    def begin(self) -> None:
        """Starts the timeout, which covers all requests until the next call. Meanwhile no trial is monitored."""
        self._deadline = time.monotonic() + self._settings.timeout

    def check(self) -> None:
        """Raises unless the URL leads to a registry that works."""
        if not isinstance(self._get("schemas/types"), list):
            raise self._not_a_registry()

    def schema(self, key: int | UUID) -> Schema:
        answer = self._answer(f"schemas/{'guids' if isinstance(key, UUID) else 'ids'}/{key}", "", f"the schema {key}")
        references: dict[str, str] = {}
        if answer.kind != "JSON":  # JSON is read without its schema.
            self._add_references(answer, references, set())
        return Schema(answer.kind or "AVRO", answer.text, references)

    def _add_references(self, answer: _Answer, texts: dict[str, str], seen: set[str]) -> None:
        for each in answer.references or ():
            if each.name not in seen:
                seen.add(each.name)
                path = f"subjects/{quote(each.subject, safe='', errors='replace')}/versions/{each.version}"
                # A schema may still refer to a version that was soft-deleted.
                found = self._answer(path, "&deleted=true", f"version {each.version} of the subject {each.subject!r}")
                self._add_references(found, texts, seen)
                texts[each.name] = found.text

    def _answer(self, path: str, query: str, what: str) -> _Answer:
        if path not in self._answers:
            if time.monotonic() > self._deadline:
                raise UnavailableError(f"{self.name} has not given all schemas within {self._settings.timeout:g} s.")
            # With this format, a registry may send a Protobuf schema compiled. The other types ignore it.
            if (found := self._get(path, f"format=serialized{query}")) is None:
                # A proxy whose registry is away may answer 404 too.
                self.check()
                raise UnknownSchemaError(what)
            try:
                self._answers[path] = _Answer.model_validate(found)
            except ValidationError:
                raise self._not_a_registry() from None
        return self._answers[path]

    def _get(self, path: str, query: str = "") -> Any:
        """Returns the response's JSON, or None for the status 404."""
        settings, table = self._settings, self._table
        url = self._url._replace(path=f"{self._url.path.rstrip('/')}/{path}").geturl()
        client = HttpClient(url, settings.all_headers, settings.timeout, lambda: self._tls)
        try:
            response = client.request("GET", query=query, max_bytes=MAX_RESPONSE_BYTES)
        except ssl.SSLCertVerificationError as error:
            raise InputError(
                f"{self.name} has a certificate that is not trusted: {error.verify_message}. Check {table}.ca_file."
            ) from None
        except REQUEST_ERRORS as error:
            hint = f" Check {table}.url and {table}.cert_file." if isinstance(error, ssl.SSLError) else ""
            cause = failure_cause(error, settings.timeout)
            raise UnavailableError(f"{self.name} does not answer: {cause}.{hint}") from None
        if response.status in (401, 403):
            raise InputError(
                f"{self.name} denies access ({response.words}). Check {table}.username and password, or bearer_token, "
                "and the right to read the topics' subjects."
            )
        if response.status == 404:
            return None
        if not response.ok:
            raise UnavailableError(f"{self.name} answers with {response.words}.")
        with suppress(ValueError, RecursionError):
            if (found := json.loads(response.body)) is not None:
                return found
        raise self._not_a_registry()

    def _not_a_registry(self) -> UnavailableError:
        return UnavailableError(
            f"{self.name} does not answer as a Confluent-compatible registry does. Check the path of {self._table}.url."
        )


def _tls_of(settings: SchemaRegistry, table: str) -> ssl.SSLContext:
    context = tls_context(settings.ca_file, f"{table}.ca_file")
    if settings.cert_file:
        # Without any password, OpenSSL would ask for one on the terminal.
        password = settings.key_password.get_secret_value() if settings.key_password else ""
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, password)
        except OSError:
            raise InputError(
                f"Cannot load the certificate {settings.cert_file}. Check {table}.cert_file, key_file and key_password."
            ) from None
    return context
