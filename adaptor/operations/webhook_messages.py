"""What the webhook is told about the journal's entries."""

from __future__ import annotations

import unicodedata
import uuid
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from adaptor.core.formatting import describe
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stats.inference.verdict import Verdict
from adaptor.stats.summary import Summary

WebhookMessage = dict[str, Any]

LONGEST_QUOTE = 400
# Chat tools escape in different ways, and some act on these even in a code span. None acts on their wide twins.
_WIDE_TWINS = {ord(sign): ord(sign) + 0xFEE0 for sign in "`<>@&\\"}


def messages_of(entries: Sequence[journal.Entry], state: StudyState) -> Iterator[WebhookMessage]:
    """`entries` are the last ones of the journal."""
    verdict = None
    for number, entry in enumerate(entries, state.entries - len(entries)):
        verdict = entry.verdict if isinstance(entry, journal.Concluded) else verdict
        if found := _news(entry, verdict, state):
            name, (words, facts) = state.study.name, found
            where = f" in {quoted(describe(facts['situation']))}" if facts["situation"] else ""
            yield {
                "id": str(uuid.uuid5(uuid.NAMESPACE_OID, f"{name}/{state.identity}/{number}")),
                "study": name,
                "time": datetime.fromtimestamp(entry.at.time, UTC).isoformat(timespec="milliseconds"),
                "entry": number,
                "text": f"Study {quoted(name)}{where}: {words}",
                **facts,
                "events": {"accepted": entry.at.position - entry.at.rejected, "rejected": entry.at.rejected},
            }


def quoted(text: str) -> str:
    """Users' text as one code span that it cannot leave, and that holds no mention and no link."""
    line = "".join(" " if unicodedata.category(each)[0] in "CZ" else each for each in text[:LONGEST_QUOTE])
    line = line.translate(_WIDE_TWINS).replace("://", "\N{FULLWIDTH COLON}//").strip()
    return f"`{line or '-'}{'...' if len(text) > LONGEST_QUOTE else ''}`"


def _news(entry: journal.Entry, verdict: Verdict | None, state: StudyState) -> tuple[str, WebhookMessage] | None:
    match entry:
        case journal.TrialEnded(status="aborted"):
            return _abort(state.trials[entry.trial - 1].started, entry)
        case journal.Promoted():
            words = f"promoted {quoted(describe(entry.configuration))}. {quoted(verdict.reason) if verdict else ''}"
            return words.strip(), {"kind": "promotion", **_fields(entry), "verdict": verdict}
        case journal.RolledBack():
            undone, former = quoted(describe(entry.undone)), quoted(describe(entry.configuration))
            words = f"rolled back from {undone} to {former}: {quoted(entry.reason)}"
            return words, {"kind": "rollback", **_fields(entry)}
        case journal.ApprovalAsked():
            won = f"{quoted(describe(entry.configuration))} won trial {entry.trial}"
            words = f"{won}, and waits for adaptor approve or adaptor reject. {quoted(entry.verdict.reason)}"
            return words, {"kind": "approval", **_fields(entry)}
    return None


def _abort(started: journal.TrialStarted, ended: journal.TrialEnded) -> tuple[str, WebhookMessage]:
    words = f"trial {ended.trial} of {quoted(describe(started.configuration))} was aborted"
    return f"{words}: {quoted(ended.reason or '')}", {
        "kind": "abort",
        "situation": started.situation,
        "configuration": started.configuration,
        "trial": ended.trial,
        "phase": started.phase,
        "reason": ended.reason,
        "candidate": _arm(ended.candidate.plain),
        "control": _arm(ended.control.plain),
        "guardrails": [
            {"label": each.label, "limit": each.limit, "candidate": _arm(each.candidate), "control": _arm(each.control)}
            for each in ended.readings
        ],
    }


def _arm(summary: Summary) -> WebhookMessage:
    return {"samples": summary.count, "mean": summary.mean if summary.count else None}


def _fields(entry: journal.Entry) -> WebhookMessage:
    return entry.model_dump(exclude={"at", "kind"})
