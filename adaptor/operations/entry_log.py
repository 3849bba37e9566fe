"""The journal's entries as log records."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

from adaptor.core.formatting import describe
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.study_state import StudyState

# What grows with the study, and a failed command's own output, stay in the journal.
_LEFT_OUT: dict[str, Any] = dict.fromkeys(
    ("at", "kind", "definition", "knowledge", "offers", "model", "jobs", "forecast", "stderr"), True
) | {"readings": {"__all__": {"path"}}}

logger = logging.getLogger("adaptor.journal")


def log_entries(entries: Sequence[journal.Entry], state: StudyState) -> None:
    """`entries` are the last ones of the journal."""
    if not logger.isEnabledFor(logging.INFO):
        return
    for number, entry in enumerate(entries, state.entries - len(entries)):
        fields = {"study": state.study.name, "kind": entry.kind, "entry": number, "position": entry.at.position}
        fields["details"] = entry.model_dump(mode="json", exclude=_LEFT_OUT)
        logger.log(logging.WARNING if _is_trouble(entry) else logging.INFO, _words(entry), extra={"adaptor": fields})


def _is_trouble(entry: journal.Entry) -> bool:
    if isinstance(entry, journal.TrialEnded):
        return entry.status in ("aborted", "failed")
    return isinstance(entry, journal.Held | journal.Noted | journal.Alarmed | journal.RolledBack)


def _words(entry: journal.Entry) -> str:
    match entry:
        case journal.TrialStarted():
            return f"Trial {entry.trial} started: {describe(entry.configuration)}."
        case journal.TrialEnded():
            return f"Trial {entry.trial} ended as {entry.status}{f': {entry.reason}' if entry.reason else ''}."
        case journal.ApprovalAsked():
            return f"Trial {entry.trial} won, and waits for approval: {describe(entry.configuration)}."
        case journal.Concluded():
            return entry.verdict.reason
        case journal.Promoted():
            return f"Promoted {describe(entry.configuration)}."
        case journal.RolledBack():
            return f"Rolled back to {describe(entry.configuration)}: {entry.reason}."
        case journal.Noted():
            return entry.note
        case journal.Held() | journal.Alarmed() | journal.RunEnded():
            return f"{_title(entry)}: {entry.reason.rstrip('.')}."
    return f"{_title(entry)}."


def _title(entry: journal.Entry) -> str:
    return entry.kind.replace("_", " ").capitalize()
