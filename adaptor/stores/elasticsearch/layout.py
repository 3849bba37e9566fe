"""The indices: their names, mappings and format."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from adaptor.errors import InputError
from adaptor.stores.base import FORMAT
from adaptor.stores.elasticsearch.server import NO_INDEX, READ_SECONDS, RefusedError, Server

MAX_KEYWORD_LENGTH = 1024
MAX_MAPPED_FIELDS = 1000
"""The maximum number of fields that an index maps for events. The same limit applies to configurations."""

_KEYWORD = {"type": "keyword", "ignore_above": MAX_KEYWORD_LENGTH}
_LONG = {"type": "long"}
_UNSEARCHED = {"type": "text", "index": False}
_TIME = {"type": "date", "format": "epoch_millis||strict_date_optional_time"}
_EVENT = {
    "@timestamp": _TIME,
    "study": _KEYWORD,
    "origin": _KEYWORD | {"index": False},
    "tag": _KEYWORD,
    "raw": _UNSEARCHED,
    "raw_base64": {"type": "binary"},
}
_PROPERTIES = {
    "studies": {"study": _KEYWORD, "events": _LONG, "entries": _LONG, "epoch": _LONG},
    "journal": {
        "@timestamp": _TIME,
        "study": _KEYWORD,
        "key": _KEYWORD,
        "epoch": _LONG,
        "number": _LONG,
        "kind": _KEYWORD,
        "entry": {"type": "text"},
    },
    "events": {
        **_EVENT,
        "epoch": _LONG,
        "position": _LONG,
        "rejected": {"type": "boolean"},
        "rejection": _KEYWORD,
        "arm": _KEYWORD,
        "trial": _LONG,
        "step": _LONG,
    },
    "archive": _EVENT,
    "actions": {"study": _KEYWORD, "number": _LONG, "action": {"type": "text"}},
}


@dataclass(frozen=True, slots=True)
class MappedFields:
    names: frozenset[str]
    has_objects: bool
    """Whether a dot in a name makes an object, as on OpenSearch. Then "a" and "a.b" cannot both be fields."""


def study_key(study: str) -> str:
    """A hash of the study's name, which may be any text, for use in document ids and index names."""
    return hashlib.sha256(study.encode()).hexdigest()[:12]


class Indices:
    def __init__(self, server: Server, prefix: str) -> None:
        self._server = server
        self._prefix = prefix

    def name(self, kind: str, study: str | None = None, generation: int = 0) -> str:
        """Each study has its own indices of events, so that its fields do not use up another study's mapping.

        Each rollover starts a new generation. The first has no number in its name, as in format 1.
        """
        if study is None:
            return f"{self._prefix}-{kind}"
        readable = "-".join(re.findall(r"[a-z0-9]+", study.lower()))[:40]
        return f"{self._prefix}-{kind}-{readable}-{study_key(study)}" + (f"-{generation:06}" if generation else "")

    def alias(self, kind: str, study: str, generation: int) -> str:
        """Events are written through an alias of their index, since a late write would recreate a deleted index."""
        return f"{self.name(kind, study, generation)}-write"

    def fields(self, index: str, seconds: float = READ_SECONDS) -> MappedFields | None:
        """Returns the mapped fields, or None if there is no such index. Raises for a foreign or a newer index."""
        answer = self._server.request("GET", f"/{index}/_mapping", absent_on=NO_INDEX, seconds=seconds)
        if not answer:
            return None
        mappings = next(iter(answer.values()))["mappings"]
        version = mappings.get("_meta", {}).get("adaptor_format")
        where = f"The index {index} at {self._server.address}"
        if not isinstance(version, int):
            raise InputError(f"{where} was not made by adaptor. Set store.prefix to another name.")
        if version > FORMAT:
            raise InputError(f"{where} has format {version}, and this adaptor reads up to {FORMAT}. Upgrade adaptor.")
        return MappedFields(frozenset(_field_names(mappings)), mappings.get("subobjects", True) is not False)

    def ensure(
        self, kind: str, study: str | None = None, generation: int = 0, seconds: float = READ_SECONDS
    ) -> MappedFields:
        """Creates the index if it is missing, with its alias if it is a study's, and returns its mapped fields."""
        index = self.name(kind, study, generation)
        alias = index if study is None else self.alias(kind, study, generation)
        while (fields := self.fields(alias, seconds)) is None:
            if study is not None and self.fields(index, seconds):  # format 1 had no aliases
                self._server.request("PUT", f"/{index}/_alias/{alias}", absent_on=NO_INDEX, seconds=seconds)
            else:
                self._create(index, _body(kind, study) | {"aliases": {} if study is None else {alias: {}}}, seconds)
        return fields

    def delete(self, kind: str, study: str, generation: int) -> None:
        """Deletes one index by its full name, since a cluster may forbid wildcards."""
        self._server.request("DELETE", f"/{self.name(kind, study, generation)}", absent_on=NO_INDEX)

    def mark_journal(self) -> None:
        """Marks the journal with the present format, so that an older adaptor refuses it before meeting a new entry."""
        path = f"/{self.name('journal')}/_mapping"
        found = self._server.request("GET", path, absent_on=NO_INDEX, filter_path="*.mappings._meta")
        if any(each["mappings"]["_meta"]["adaptor_format"] < FORMAT for each in (found or {}).values()):
            self._server.request("PUT", path, {"_meta": {"adaptor_format": FORMAT}})

    def studies(self, kind: str) -> set[str]:
        """Returns the names of the studies that have an index of this kind."""
        return {study for study, _ in self._find(kind, self.name(kind))}

    def generations(self, kind: str, study: str, seconds: float = READ_SECONDS) -> list[int]:
        """Returns the generations of the study's indices of this kind, in order."""
        return sorted(number for owner, number in self._find(kind, self.name(kind, study), seconds) if owner == study)

    def _find(self, kind: str, beginning: str, seconds: float = READ_SECONDS) -> Iterator[tuple[str, int]]:
        """Yields the study and generation of each index. One that only begins alike, as a copy may, is left out."""
        path, wanted = f"/{beginning}*/_mapping", "*.mappings._meta.study"
        answer = self._server.request("GET", path, seconds=seconds, filter_path=wanted, expand_wildcards="open,closed")
        for index, found in answer.items():
            study = str(found["mappings"]["_meta"]["study"])
            ending = index.removeprefix(f"{self.name(kind, study)}-")
            generation = int(ending) if ending.isdecimal() else 0
            if index == self.name(kind, study, generation):
                yield study, generation

    def _create(self, index: str, body: dict[str, Any], seconds: float) -> None:
        """Creates an index, without each optional key that the server refuses."""
        optional = [
            (body["settings"], "auto_expand_replicas", "auto.expand"),
            (body["mappings"], "subobjects", "subobjects"),
        ]
        while True:
            try:
                exists = ("resource_already_exists_exception",)
                self._server.request("PUT", f"/{index}", body, absent_on=exists, seconds=seconds)
                return
            except RefusedError as error:
                refused = [(part, key) for part, key, words in optional if key in part and re.search(words, str(error))]
                if not refused:
                    raise
                for part, key in refused:
                    del part[key]


def _field_names(mapping: dict[str, Any]) -> Iterator[str]:
    for name, field in mapping.get("properties", {}).items():
        yield from (f"{name}.{inner}" for inner in _field_names(field)) if "properties" in field else [name]


def _body(kind: str, study: str | None) -> dict[str, Any]:
    return {
        "settings": {
            "auto_expand_replicas": "0-1",  # so that a single node is green; serverless Elasticsearch refuses it
            "mapping.total_fields.limit": 2 * MAX_MAPPED_FIELDS + 100,
        },
        "mappings": {
            "_meta": {"adaptor_format": FORMAT} | ({} if study is None else {"study": study}),
            "dynamic": False,
            "subobjects": False,  # so that "a" and "a.b" can both be fields; OpenSearch refuses it
            "properties": _PROPERTIES[kind],
        },
    }
