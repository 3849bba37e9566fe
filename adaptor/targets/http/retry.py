"""When to try again, when the system counts as away, and when a candidate is to blame for that."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from adaptor.core.events import MeasurementFailure
from adaptor.errors import UnavailableError

CallResult = TypeVar("CallResult")

FIRST_PAUSE, LONGEST_PAUSE = 0.25, 5.0
OUTAGES_OF_A_CANDIDATE = 3


class RetryPolicy:
    def __init__(self, retries: int) -> None:
        self._retries = retries
        self._failed = 0
        self._outage: str | None = None
        self._outages: Counter[str] = Counter()

    @property
    def retries_now(self) -> int:
        """A held run comes back every second by itself."""
        return 0 if self._outage else self._retries

    @property
    def pause(self) -> float:
        return _pause_after(self._failed)

    def may_retry(self) -> bool:
        self._failed += 1
        return self._failed <= self.retries_now

    def give_up(self, error: UnavailableError, candidate: str | None) -> MeasurementFailure:
        """Raises the error, unless the system has each time come back on the baseline and gone on this candidate."""
        self._failed = 0
        if candidate:
            self._outages[candidate] += 1
            if self._outages[candidate] >= OUTAGES_OF_A_CANDIDATE:
                return MeasurementFailure(
                    candidate, f"the system went away each time that it had it: {str(error).rstrip('.')}"
                )
        self._outage = str(error)
        raise error

    def answered(self, tag: str | None) -> None:
        self._failed, self._outage = 0, None
        self._outages.pop(tag or "", None)

    def raise_while_away(self) -> None:
        """Only an answer ends an outage. A read that is still under way does not."""
        if self._outage:
            raise UnavailableError(self._outage)


def with_retries(call: Callable[[], CallResult], retries: int) -> CallResult:
    for failed in range(retries):
        try:
            return call()
        except UnavailableError:
            time.sleep(_pause_after(failed))
    return call()


def _pause_after(failed: int) -> float:
    return float(min(FIRST_PAUSE * 2**failed, LONGEST_PAUSE))
