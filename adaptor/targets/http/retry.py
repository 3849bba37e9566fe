"""When a request is retried, when failures count as an outage, and when an outage is blamed on the candidate."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

from adaptor.core.events import MeasurementFailure
from adaptor.errors import UnavailableError

CallResult = TypeVar("CallResult")

MIN_BACKOFF_SECONDS, MAX_BACKOFF_SECONDS = 0.25, 5.0
MAX_CANDIDATE_OUTAGES = 3


class RetryPolicy:
    def __init__(self, retries: int) -> None:
        self._retries = retries
        self._failed = 0
        self._outage: str | None = None
        self._outages: Counter[str] = Counter()

    @property
    def allowed_retries(self) -> int:
        """No retries during an outage, since the runner then tries again every second."""
        return 0 if self._outage else self._retries

    @property
    def backoff(self) -> float:
        """Seconds until the next attempt."""
        return _backoff_after(self._failed)

    def may_retry(self) -> bool:
        """Counts a failed attempt, and returns whether another is allowed."""
        self._failed += 1
        return self._failed <= self.allowed_retries

    def give_up(self, error: UnavailableError, candidate: str | None) -> MeasurementFailure:
        """Raises the error as an outage. The third outage in a row under one candidate fails that candidate instead."""
        self._failed = 0
        if candidate:
            self._outages[candidate] += 1
            if self._outages[candidate] >= MAX_CANDIDATE_OUTAGES:
                cause = "the service became unreachable three times under this configuration"
                return MeasurementFailure(candidate, f"{cause}: {str(error).rstrip('.')}")
        self._outage = str(error)
        raise error

    def record_success(self, tag: str | None) -> None:
        self._failed, self._outage = 0, None
        self._outages.pop(tag or "", None)

    def raise_during_outage(self) -> None:
        """Only a response ends an outage. A read that is still pending does not."""
        if self._outage:
            raise UnavailableError(self._outage)


def with_retries(call: Callable[[], CallResult], retries: int) -> CallResult:
    for failed in range(retries):
        try:
            return call()
        except UnavailableError:
            time.sleep(_backoff_after(failed))
    return call()


def _backoff_after(failed: int) -> float:
    return float(min(MIN_BACKOFF_SECONDS * 2**failed, MAX_BACKOFF_SECONDS))
