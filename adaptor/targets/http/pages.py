"""The forms in which a server may give its events."""

from __future__ import annotations

from dataclasses import dataclass

from pydantic_core import from_json, to_json

from adaptor.core.events import LARGEST_EVENT
from adaptor.errors import AdaptorError
from adaptor.targets.http.endpoints import HttpResponse
from adaptor.targets.secrets import Secrets


@dataclass(frozen=True, slots=True)
class ResponsePage:
    bodies: list[bytes]
    buffered: bool = True
    """Whether the events accumulated since the last read. False for a measurement that was made for this request."""
    cursor: int | None = None
    more: bool = False


def page_of(response: HttpResponse, secrets: Secrets) -> ResponsePage:
    body = response.body.strip()
    lines = [line for line in body.splitlines() if line.strip()]
    if not body or "ndjson" in response.content_type or "jsonl" in response.content_type:
        return ResponsePage(lines)
    try:
        content = from_json(body)
    except ValueError:
        if len(lines) > 1 and lines[0].startswith(b"{") and lines[0].rstrip().endswith(b"}"):
            return ResponsePage(lines)
        # The loop rejects it, and says why.
        return ResponsePage([secrets.hide(body[: LARGEST_EVENT + 1].decode(errors="replace")).encode()], buffered=False)
    if isinstance(content, list):
        return ResponsePage(_bodies(content))
    if not isinstance(content, dict) or not isinstance(content.get("events"), list):
        return ResponsePage([body[: LARGEST_EVENT + 1]], buffered=False)
    return ResponsePage(_bodies(content["events"]), True, _cursor(content.get("cursor")), content.get("more") is True)


def _bodies(events: list[object]) -> list[bytes]:
    return [to_json(event, inf_nan_mode="constants") for event in events]


def _cursor(given: object) -> int | None:
    if given is None or (type(given) is int and 0 <= given < 2**63):
        return given
    raise AdaptorError("events_url gave a cursor that is not a whole number, such as the count of its events.")
