"""The index of operators' actions. They are read by id, which sees a write at once, unlike a search."""

from __future__ import annotations

from itertools import takewhile

from adaptor.stores.elasticsearch.layout import Indices, study_key
from adaptor.stores.elasticsearch.server import WRITE_SECONDS, Server

_IDS_PER_REQUEST = 20


class ActionIndex:
    def __init__(self, server: Server, indices: Indices) -> None:
        self._server, self._indices = server, indices
        self._index = indices.name("actions")

    def send(self, study: str, action: str) -> int:
        self._indices.ensure("actions")
        number, taken = len(self.actions(study, 0)), ("version_conflict_engine_exception",)
        while True:
            path = f"/{self._index}/_create/{_id_of(study, number)}"
            if self._server.request("PUT", path, {"study": study, "number": number, "action": action}, absent_on=taken):
                return number
            number += 1

    def actions(self, study: str, start: int) -> list[str]:
        actions: list[str] = []
        while True:
            ids = [_id_of(study, start + len(actions) + ahead) for ahead in range(_IDS_PER_REQUEST)]
            found = list(takewhile(bool, self._server.documents(self._index, ids, WRITE_SECONDS)))
            actions += [each["_source"]["action"] for each in found]
            if len(found) < _IDS_PER_REQUEST:
                return actions


def _id_of(study: str, number: int) -> str:
    return f"{study_key(study)}-{number}"
