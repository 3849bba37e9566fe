"""Where a bench's jobs run."""

from __future__ import annotations

from typing import Protocol

from adaptor.targets.parallel.job import Job, JobReport
from adaptor.targets.parallel.process_pool import ProcessPool, Unwanted


class WorkerPool(Protocol):
    place: str
    """For messages."""

    def open(self) -> int:
        """Returns how many trials it would run at a time, if the study does not say."""

    def check(self) -> None:
        """Raises UnavailableError while no job can run."""

    def run(self, job: Job, unwanted: Unwanted) -> JobReport:
        """In a thread of the job's own. It stops the job once that is unwanted."""

    def close(self) -> None: ...


class LocalPool(ProcessPool):
    place = "this machine"

    def open(self) -> int:
        return 1

    def check(self) -> None:
        return
