"""Checks that the baseline itself still runs.

When trials fail, the cause may be the set-up and not the candidates. The baseline then runs alone until it gives one
usable event, and no candidate is tried meanwhile.
"""

from __future__ import annotations

from collections.abc import Mapping

from adaptor.core.directive import TagMeaning
from adaptor.core.reasons import Reason
from adaptor.loop.knowledge import journal
from adaptor.loop.monitor.parser import ParsedEvents

MAX_FAILURES = 3
"""The consecutive failures of the baseline that stop the run, and of trials that start this check."""


class BaselineCheck:
    def __init__(self) -> None:
        self.pending = False
        self.rejected = 0
        """The baseline's events that could not be scored since the check began."""
        # At a run's start nothing has been seen to work, so one failed trial fewer is enough.
        self._failed_trials, self._nothing_worked = 1, True

    def trial_ended(self, entry: journal.TrialEnded) -> None:
        invalid = entry.code is Reason.INVALID_EVENTS
        if entry.code is Reason.BASELINE_FAILED or (invalid and not entry.harmful):
            self.pending = True
        elif invalid or entry.code is Reason.CANDIDATE_FAILED:
            self._failed_trials += 1
            self.pending |= self._failed_trials >= MAX_FAILURES

    def search_ends(self) -> None:
        """Starts the check if nothing has worked yet, so that a fault of the set-up is not blamed on candidates."""
        self.pending |= self._nothing_worked and self._failed_trials > 1

    def observe(self, batch: ParsedEvents, sources: Mapping[str, TagMeaning]) -> None:
        if batch.valid.any():
            self._failed_trials, self._nothing_worked = 0, False
        if self.pending:
            own = batch.valid[[tag in sources and sources[tag].arm != "candidate" for tag in batch.tags]]
            self.pending = not own.any()
            self.rejected = self.rejected + len(own) if self.pending else 0
