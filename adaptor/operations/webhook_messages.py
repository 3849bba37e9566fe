"""The webhook's JSON messages, built from journal entries."""

from __future__ import annotations

import unicodedata
import uuid
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.queries.entry_text import entry_text
from adaptor.stats.inference.verdict import Verdict
from adaptor.stats.summary import Summary

WebhookMessage = dict[str, Any]

MAX_QUOTE_LENGTH = 400
_KINDS = {"promoted": "promotion", "rolled_back": "rollback", "approval_asked": "approval"}
# Some chat tools interpret these characters even in a code span. None interprets their full-width forms.
_FULL_WIDTH = {ord(sign): ord(sign) + 0xFEE0 for sign in "`<>@&\\"}


def messages_of(entries: Sequence[journal.Entry], state: StudyState) -> Iterator[WebhookMessage]:
    """The messages for `entries`, which are the last ones that `state` has applied."""
    verdict = None
    for number, entry in enumerate(entries, state.entries - len(entries)):
        verdict = entry.verdict if isinstance(entry, journal.Concluded) else verdict
        if fields := _message_fields(entry, verdict, state):
            name, text = state.study.name, entry_text(entry, state, quoted)[0]
            text += f" {quoted(verdict.reason)}" if verdict and isinstance(entry, journal.Promoted) else ""
            yield {
                "id": str(uuid.uuid5(uuid.NAMESPACE_OID, f"{name}/{state.identity}/{number}")),
                "study": name,
                "time": datetime.fromtimestamp(entry.at.time, UTC).isoformat(timespec="milliseconds"),
                "entry": number,
                "text": f"Study {quoted(name)}: {text[0].lower()}{text[1:]}",
                "objective": state.study.objective.label,
                **fields,
                "events": {"accepted": entry.at.position - entry.at.rejected, "rejected": entry.at.rejected},
            }


def quoted(text: str) -> str:
    """Wraps users' text in a code span, so that it cannot become markup, a mention or a link."""
    line = "".join(" " if unicodedata.category(each)[0] in "CZ" else each for each in text[:MAX_QUOTE_LENGTH])
    line = line.translate(_FULL_WIDTH).replace("://", "\N{FULLWIDTH COLON}//").strip()
    return f"`{line or '-'}{'...' if len(text) > MAX_QUOTE_LENGTH else ''}`"


def _message_fields(entry: journal.Entry, verdict: Verdict | None, state: StudyState) -> WebhookMessage | None:
    """The fields that depend on the message's kind, or None for an entry that is not announced."""
    match entry:
        case journal.TrialEnded(status="aborted"):
            return _abort_fields(state.trials[entry.trial - 1].started, entry)
        case journal.Promoted() | journal.RolledBack() | journal.ApprovalAsked():
            fields = {"kind": _KINDS[entry.kind], **entry.model_dump(exclude={"at", "kind"})}
            return fields | {"verdict": verdict} if isinstance(entry, journal.Promoted) else fields
    return None


def _abort_fields(started: journal.TrialStarted, ended: journal.TrialEnded) -> WebhookMessage:
    return {
        "kind": "abort",
        "situation": started.situation,
        "configuration": started.configuration,
        "trial": ended.trial,
        "phase": started.phase,
        "reason": ended.reason,
        "candidate": _arm(ended.candidate.plain),
        "control": _arm(ended.control.plain),
        "guardrails": [
            {
                "label": each.label,
                "limit": each.limit,
                "is_floor": each.is_floor,
                "candidate": _arm(each.candidate),
                "control": _arm(each.control),
            }
            for each in ended.readings
        ],
    }


def _arm(summary: Summary) -> WebhookMessage:
    return {"samples": summary.count, "mean": summary.mean if summary.count else None}
