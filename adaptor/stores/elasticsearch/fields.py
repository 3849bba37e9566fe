"""The searchable copy of an event's own fields.

A field's name includes its type, as in `event.number.overhead`, so no two values can conflict.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from adaptor.stores.elasticsearch.layout import MAX_KEYWORD_LENGTH, MAX_MAPPED_FIELDS
from adaptor.stores.elasticsearch.server import WRITE_SECONDS, RefusedError, Server

MAX_NAME_LENGTH = 200

_KINDS = {int: "number", float: "number", str: "text", bool: "flag"}
_MAPPINGS = {
    "number": {"type": "double", "index": False, "ignore_malformed": True},
    "text": {"type": "keyword", "ignore_above": MAX_KEYWORD_LENGTH},
    "flag": {"type": "boolean", "index": False},
}
_BAD_NAME = re.compile(r"[\x00-\x1f]|\.\s*(\.|$)")


class SearchableFields:
    """Adds new fields to the mapping in one request per batch. Dynamic mapping would update it once per field."""

    def __init__(self, server: Server, index: str, root: str, mapped: set[str]) -> None:
        self._server = server
        self._index = index
        self._root = root
        self._mapped = {name for name in mapped if name.startswith(f"{root}.")}
        self._free_slots = max(MAX_MAPPED_FIELDS - len(self._mapped), 0)
        self._prefixes = {kind: f"{root}.{name}." for kind, name in _KINDS.items()}

    def of(self, records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """Flattens each record, and leaves out the fields that the index cannot map."""
        flats = [self._flatten(record, "", {}) for record in records]
        mapped = self._mapped
        if unmapped := [flat for flat in flats if not mapped.issuperset(flat)]:
            self._map(Counter(name for flat in unmapped for name in flat if name not in mapped))
            for flat in unmapped:
                for name in flat.keys() - mapped:
                    del flat[name]
        return flats

    def _flatten(self, record: Mapping[str, Any], path: str, flat: dict[str, Any]) -> dict[str, Any]:
        prefixes = self._prefixes
        for name, value in record.items():
            if prefix := prefixes.get(type(value)):
                flat[f"{prefix}{path}{name}"] = value
            elif type(value) is dict and len(path) < MAX_NAME_LENGTH:
                self._flatten(value, f"{path}{name}.", flat)
            elif type(value) is list:
                for prefix in {prefixes.get(type(item)) for item in value} - {None}:
                    flat[f"{prefix}{path}{name}"] = [item for item in value if prefixes.get(type(item)) == prefix]
        return flat

    def _map(self, seen: Counter[str]) -> None:
        # Map the most frequent names first, into at most half of the free slots, so that one burst cannot use them all.
        usable = [name for name, _ in seen.most_common() if len(name) <= MAX_NAME_LENGTH and not _BAD_NAME.search(name)]
        if names := usable[: self._free_slots // 2]:
            body = {"properties": {name: _MAPPINGS[name.split(".")[1]] for name in names}}
            try:
                self._server.request("PUT", f"/{self._index}/_mapping", body, seconds=WRITE_SECONDS)
                self._mapped.update(names)
                self._free_slots -= len(names)
            except RefusedError:  # other workers have filled the mapping; the raw events are still stored
                self._free_slots = 0
