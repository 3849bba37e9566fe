"""Converting events and journal entries to Elasticsearch documents, and back."""

from __future__ import annotations

from base64 import b64decode, b64encode
from collections.abc import Mapping, Sequence
from typing import Any

from adaptor.core.directive import TagMeaning
from adaptor.core.events import LARGEST_EVENT, Events
from adaptor.stores.base import Checkpoint, EventPage
from adaptor.stores.elasticsearch.fields import SearchableFields
from adaptor.stores.elasticsearch.layout import study_key

Document = dict[str, Any]

SOURCE_FIELDS = ["raw", "raw_base64", "tag", "origin", "time", "rejection"]
"""The fields that are needed to rebuild an event."""


def event_ids(study: str, events: Events, first: int) -> list[str]:
    key = study_key(study)
    return [
        f"{key}:{origin or position}" for position, origin in enumerate(events.origins or [""] * len(events), first)
    ]


def entry_id(study: str, epoch: int, number: int) -> str:
    return f"{study_key(study)}:{epoch}:{number}"


def action_id(study: str, number: int) -> str:
    return f"{study_key(study)}-{number}"


def raw_documents(study: str, time: float, events: Events, fields: SearchableFields) -> list[Document]:
    documents = fields.of(events.decoded.records)
    shared = _common_fields(study, time)
    for document, body, tag in zip(documents, events.bodies, events.tags, strict=True):
        document.update(shared)
        document["tag"] = tag
        try:
            if len(body) <= LARGEST_EVENT:  # JSON escapes could make an oversized body six times larger
                document["raw"] = body.decode()
                continue
        except UnicodeDecodeError:
            pass
        document["raw_base64"] = b64encode(body).decode()
    for document, origin in zip(documents, events.origins, strict=False):
        document["origin"] = origin
    return documents


def annotate(documents: list[Document], checkpoint: Checkpoint, epoch: int, configurations: SearchableFields) -> None:
    """Adds each event's position, epoch, rejection, trial, arm and configuration to its document."""
    tags = checkpoint.sources.keys() & checkpoint.events.tags
    meanings = _meanings({tag: checkpoint.sources[tag] for tag in tags}, configurations)
    rows = zip(documents, checkpoint.rejections, strict=True)
    for position, (document, rejection) in enumerate(rows, checkpoint.first_event):
        document["position"] = position
        document["epoch"] = epoch
        if meaning := meanings.get(document["tag"]):
            document.update(meaning)
        if rejection is not None:
            document["rejected"], document["rejection"] = True, rejection


def entry_documents(study: str, checkpoint: Checkpoint, epoch: int) -> list[Document]:
    records = Events([entry.encode() for entry in checkpoint.entries]).decoded.records
    shared = _common_fields(study, checkpoint.time) | {"key": study_key(study), "epoch": epoch}
    return [
        shared | {"number": number, "kind": str(record.get("kind", "")), "entry": entry}
        for number, (entry, record) in enumerate(zip(checkpoint.entries, records, strict=True), checkpoint.first_entry)
    ]


def page_of(hits: Sequence[Mapping[str, Any]]) -> EventPage:
    documents = [hit["_source"] for hit in hits]
    bodies = [each["raw"].encode() if "raw" in each else b64decode(each["raw_base64"]) for each in documents]
    origins = [each.get("origin", "") for each in documents]
    events = Events(bodies, [each["tag"] for each in documents], origins if any(origins) else [])
    return EventPage(events, [each["time"] for each in documents], [each.get("rejection") for each in documents])


def _common_fields(study: str, time: float) -> Document:
    return {"@timestamp": round(time * 1000), "time": time, "study": study}


def _meanings(sources: Mapping[str, TagMeaning], configurations: SearchableFields) -> dict[str, Document]:
    flats = configurations.of([source.configuration for source in sources.values()])
    return {
        tag: flat | {"arm": source.arm, "trial": source.trial, "step": source.step}
        for (tag, source), flat in zip(sources.items(), flats, strict=True)
    }
