"""The searchable copy of an event's own fields.

A field's name includes its type, as in `event.number.overhead`, so no two values can conflict.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from adaptor.stores.elasticsearch.layout import LONGEST_TEXT, OWN_FIELDS
from adaptor.stores.elasticsearch.server import WRITE_SECONDS, RefusedError, Server

LONGEST_NAME = 200

_KINDS = {int: "number", float: "number", str: "text", bool: "flag"}
_MAPPINGS = {
    "number": {"type": "double", "index": False, "ignore_malformed": True},
    "text": {"type": "keyword", "ignore_above": LONGEST_TEXT},
    "flag": {"type": "boolean", "index": False},
}
_ODD_NAME = re.compile(r"[\x00-\x1f]|\.\s*(\.|$)")


class SearchableFields:
    """Maps new fields itself, in one request a batch. The server would change its mapping once for each."""

    def __init__(self, server: Server, index: str, root: str, mapped: set[str]) -> None:
        self._server = server
        self._index = index
        self._root = root
        self._mapped = {name for name in mapped if name.startswith(f"{root}.")}
        self._room = max(OWN_FIELDS - len(self._mapped), 0)
        self._prefixes = {kind: f"{root}.{name}." for kind, name in _KINDS.items()}

    def of(self, records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
        """Each record as flat fields, all of which the index maps."""
        flats = [self._flatten(record, "", {}) for record in records]
        mapped = self._mapped
        if novel := [flat for flat in flats if not mapped.issuperset(flat)]:
            self._map(Counter(name for flat in novel for name in flat if name not in mapped))
            for flat in novel:
                for name in flat.keys() - mapped:
                    del flat[name]
        return flats

    def _flatten(self, record: Mapping[str, Any], path: str, flat: dict[str, Any]) -> dict[str, Any]:
        prefixes = self._prefixes
        for name, value in record.items():
            if prefix := prefixes.get(type(value)):
                flat[f"{prefix}{path}{name}"] = value
            elif type(value) is dict and len(path) < LONGEST_NAME:
                self._flatten(value, f"{path}{name}.", flat)
            elif type(value) is list:
                for prefix in {prefixes.get(type(item)) for item in value} - {None}:
                    flat[f"{prefix}{path}{name}"] = [item for item in value if prefixes.get(type(item)) == prefix]
        return flat

    def _map(self, seen: Counter[str]) -> None:
        # The commonest first, and half of the room at most, so that one flood of names leaves some for later.
        usable = [name for name, _ in seen.most_common() if len(name) <= LONGEST_NAME and not _ODD_NAME.search(name)]
        if names := usable[: self._room // 2]:
            body = {"properties": {name: _MAPPINGS[name.split(".")[1]] for name in names}}
            try:
                self._server.request("PUT", f"/{self._index}/_mapping", body, seconds=WRITE_SECONDS)
                self._mapped.update(names)
                self._room -= len(names)
            except RefusedError:  # other workers have filled the index; the raw events are stored all the same
                self._room = 0
