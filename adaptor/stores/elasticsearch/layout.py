"""The indices: their names, mappings and format."""

from __future__ import annotations

import hashlib
import re
from typing import Any

from adaptor.errors import InputError
from adaptor.stores.base import FORMAT
from adaptor.stores.elasticsearch.server import NO_INDEX, READ_SECONDS, Server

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


def study_key(study: str) -> str:
    """A hash of the study's name, which may be any text, for use in document ids and index names."""
    return hashlib.sha256(study.encode()).hexdigest()[:12]


class Indices:
    def __init__(self, server: Server, prefix: str) -> None:
        self._server = server
        self._prefix = prefix

    def name(self, kind: str, study: str | None = None) -> str:
        """Each study has its own index of events, so that its fields do not use up another study's mapping."""
        if study is None:
            return f"{self._prefix}-{kind}"
        readable = "-".join(re.findall(r"[a-z0-9]+", study.lower()))[:40]
        return f"{self._prefix}-{kind}-{readable}-{study_key(study)}"

    def fields(self, index: str, seconds: float = READ_SECONDS) -> set[str] | None:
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
        return set(mappings["properties"])

    def ensure(self, kind: str, study: str | None = None, seconds: float = READ_SECONDS) -> set[str]:
        """Creates the index if it is missing, and returns its mapped fields."""
        index = self.name(kind, study)
        while (fields := self.fields(index, seconds)) is None:
            already_exists = ("resource_already_exists_exception",)
            if self._server.request("PUT", f"/{index}", _body(kind, study), absent_on=already_exists, seconds=seconds):
                return set(_PROPERTIES[kind])
        return fields

    def mark_journal(self) -> None:
        """Marks the journal with the present format, so that an older adaptor refuses it before meeting a new entry."""
        path = f"/{self.name('journal')}/_mapping"
        found = self._server.request("GET", path, absent_on=NO_INDEX, filter_path="*.mappings._meta")
        if any(each["mappings"]["_meta"]["adaptor_format"] < FORMAT for each in (found or {}).values()):
            self._server.request("PUT", path, {"_meta": {"adaptor_format": FORMAT}})

    def studies(self, kind: str) -> set[str]:
        """Returns the names of the studies that have an index of this kind."""
        answer = self._server.request("GET", f"/{self.name(kind)}-*/_mapping", filter_path="*.mappings._meta.study")
        named = {index: str(each["mappings"]["_meta"]["study"]) for index, each in answer.items()}
        return {study for index, study in named.items() if index == self.name(kind, study)}


def _body(kind: str, study: str | None) -> dict[str, Any]:
    return {
        "settings": {
            "number_of_shards": 1,
            "auto_expand_replicas": "0-1",
            "mapping.total_fields.limit": 2 * MAX_MAPPED_FIELDS + 100,
        },
        "mappings": {
            "_meta": {"adaptor_format": FORMAT} | ({} if study is None else {"study": study}),
            "dynamic": False,
            "subobjects": False,  # so that "a" and "a.b" can both be fields
            "properties": _PROPERTIES[kind],
        },
    }
