"""The searchable copy of an event's own fields.

A field's name includes its type, as in `event.number.overhead`, so no two values can conflict.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from adaptor.stores.elasticsearch.layout import MAX_KEYWORD_LENGTH, MAX_MAPPED_FIELDS, Indices, MappedFields
from adaptor.stores.elasticsearch.server import WRITE_SECONDS, RefusedError, Server

MAX_NAME_LENGTH = 200
MAX_OBJECT_DEPTH = 17
"""A mapping may be 20 levels deep, and the root, the type and the field itself take three."""

_KINDS = {int: "number", float: "number", str: "text", bool: "flag"}
_MAPPINGS = {
    "number": {"type": "double", "index": False, "ignore_malformed": True},
    "text": {"type": "keyword", "ignore_above": MAX_KEYWORD_LENGTH},
    "flag": {"type": "boolean", "index": False},
}
_BAD_NAME = re.compile(r"[\x00-\x1f]|\.\s*(\.|$)")


class SearchableFields:
    """Adds new fields to the mapping in one request per batch. Dynamic mapping would update it once per field."""

    def __init__(self, server: Server, indices: Indices, index: str, root: str, mapped: MappedFields) -> None:
        self._server = server
        self._indices = indices
        self._index = index
        self._root = root
        self._load(mapped)
        self._prefixes = {kind: f"{root}.{name}." for kind, name in _KINDS.items()}

    def of(self, records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """Flattens each record, and leaves out the fields that the index cannot map."""
        flats = [self._flatten(record, "", {}) for record in records]
        if unmapped := [flat for flat in flats if not self._mapped.issuperset(flat)]:
            self._map(Counter(name for flat in unmapped for name in flat if name not in self._mapped))
            for flat in unmapped:
                for name in flat.keys() - self._mapped:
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

    def _load(self, mapped: MappedFields) -> None:
        self._has_objects = mapped.has_objects
        self._mapped = {name for name in mapped.names if name.startswith(f"{self._root}.")}
        self._objects = {parent for name in self._mapped for parent in self._parents(name)}
        self._free_slots = max(MAX_MAPPED_FIELDS - len(self._mapped) - len(self._objects), 0)

    def _parents(self, name: str) -> set[str]:
        """Returns the objects that the index maps for a field, apart from those that all fields of its type share."""
        parts = name.split(".") if self._has_objects else []
        return {".".join(parts[:end]) for end in range(3, len(parts))}

    def _choose(self, seen: Counter[str]) -> set[str]:
        """Chooses the most frequent names for at most half of the free slots, so that a burst cannot use them all."""
        names: set[str] = set()
        objects: set[str] = set()
        for name, _ in seen.most_common():
            if len(name) > MAX_NAME_LENGTH or _BAD_NAME.search(name):
                continue
            parents = self._parents(name)
            is_object = name in objects or name in self._objects
            if is_object or len(parents) > MAX_OBJECT_DEPTH or parents & names or parents & self._mapped:
                continue
            added = parents - self._objects - objects
            if len(names) + len(objects) + len(added) >= self._free_slots // 2:
                break
            names.add(name)
            objects |= added
        return names

    def _map(self, seen: Counter[str]) -> None:
        while names := self._choose(seen):
            body = {"properties": {name: _MAPPINGS[name.split(".")[1]] for name in names}}
            try:
                self._server.request("PUT", f"/{self._index}/_mapping", body, seconds=WRITE_SECONDS)
            except RefusedError:
                known = self._mapped
                if mapped := self._indices.fields(self._index, WRITE_SECONDS):
                    self._load(mapped)  # another worker may have mapped a name that conflicts
                if self._mapped == known:  # the mapping is full; the raw events are still stored
                    self._free_slots = 0
                seen = Counter({name: count for name, count in seen.items() if name not in self._mapped})
            else:
                self._load(MappedFields(frozenset(self._mapped | names), self._has_objects))
                return
