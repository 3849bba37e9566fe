"""The journal's entries as log records."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.queries.entry_text import entry_text

# Fields that grow with the study, and a failed command's output, are only in the journal.
_EXCLUDED_FIELDS: dict[str, Any] = dict.fromkeys(
    ("at", "kind", "definition", "knowledge", "offers", "model", "jobs", "forecast", "stderr"), True
) | {"readings": {"__all__": {"path": True, "cost": {"path"}}}}

logger = logging.getLogger("adaptor.journal")


def log_entries(entries: Sequence[journal.Entry], state: StudyState) -> None:
    """Logs one record for each entry. `entries` are the last ones that `state` has applied."""
    if not logger.isEnabledFor(logging.INFO):
        return
    for number, entry in enumerate(entries, state.entries - len(entries)):
        fields = {"study": state.study.name, "kind": entry.kind, "entry": number, "position": entry.at.position}
        fields["details"] = entry.model_dump(mode="json", exclude=_EXCLUDED_FIELDS)
        level = logging.WARNING if _is_warning(entry) else logging.INFO
        logger.log(level, entry_text(entry, state)[0], extra={"adaptor": fields})


def _is_warning(entry: journal.Entry) -> bool:
    if isinstance(entry, journal.TrialEnded):
        return entry.status in ("aborted", "failed")
    return isinstance(entry, journal.Held | journal.Noted | journal.Alarmed | journal.RolledBack)
