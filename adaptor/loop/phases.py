"""The phases of a search, and every transition between them.

Theory of operation. Each situation has its own search, and so its own phase. A search waits while the system is in
another situation. Only a journal entry changes a phase, so the loop, a resumed run and every viewer agree on it.

    SEARCH -> SEARCH_ENDED -> CONFIRMATION -> SEARCH_ENDED -> (APPROVAL ->) CONCLUDED -> WATCHING -> ALARM

The planner chooses its next entry by the phase, and the status and the dashboard are derived from it. A pause, a hold
and the end of a run are not phases: they withdraw the open trials from the system, and the search later goes on in the
phase that it had. SUPERSEDED is final, and the situation then has a new search in SEARCH.
"""

from enum import StrEnum


class Phase(StrEnum):
    SEARCH = "search"
    """The strategy proposes trials. None, one or several may be open."""
    SEARCH_ENDED = "search_ended"
    """The search has named its best, if it has one. A confirmation or the verdict is next."""
    CONFIRMATION = "confirmation"
    APPROVAL = "approval"
    """The best has won its confirmation, and waits for an operator."""
    CONCLUDED = "concluded"
    """The search has its verdict."""
    WATCHING = "watching"
    RECHECK = "recheck"
    """The former baseline is tested against a promotion that went unwatched during this search."""
    ALARM = "alarm"
    """The baseline in force has drifted or done harm. A recheck, a rollback or a new search is next."""
    ALARM_RECHECK = "alarm_recheck"
    SUPERSEDED = "superseded"


# A trigger is the kind of a journal entry, or one of these two.
CONFIRMATION_STARTED = "confirmation_started"
WATCH_ENDED = "watch_ended"
"""By a rollback, or by a run that does not watch or has another cap on harm."""

_INTERRUPTIONS = {"alarmed": Phase.ALARM, "reopened": Phase.SUPERSEDED}

TRANSITIONS: dict[Phase, dict[str, Phase]] = {
    Phase.SEARCH: {"search_ended": Phase.SEARCH_ENDED, "concluded": Phase.CONCLUDED, **_INTERRUPTIONS},
    Phase.SEARCH_ENDED: {
        CONFIRMATION_STARTED: Phase.CONFIRMATION,
        "approval_asked": Phase.APPROVAL,
        "concluded": Phase.CONCLUDED,
        **_INTERRUPTIONS,
    },
    Phase.CONFIRMATION: {"trial_ended": Phase.SEARCH_ENDED},
    Phase.APPROVAL: {"concluded": Phase.CONCLUDED, **_INTERRUPTIONS},
    Phase.CONCLUDED: {"watching": Phase.WATCHING, CONFIRMATION_STARTED: Phase.RECHECK, **_INTERRUPTIONS},
    Phase.WATCHING: {WATCH_ENDED: Phase.CONCLUDED, **_INTERRUPTIONS},
    Phase.RECHECK: {"trial_ended": Phase.CONCLUDED},
    Phase.ALARM: {CONFIRMATION_STARTED: Phase.ALARM_RECHECK, "reopened": Phase.SUPERSEDED},
    Phase.ALARM_RECHECK: {"trial_ended": Phase.ALARM},
    Phase.SUPERSEDED: {},
}
"""Any other trigger leaves the phase as it is."""
