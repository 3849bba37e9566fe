"""Where the jobs of a ParallelRunner run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from adaptor.targets.parallel.job import Job, JobReport

IsCancelled = Callable[[], bool]

CANCEL_CHECK_SECONDS = 0.05


class WorkerPool(ABC):
    location = "this machine"
    """Names the pool in messages."""

    def open(self) -> int:
        """Connects, and returns how many trials to run at a time if the study does not say."""
        return 1

    def check(self) -> None:
        """Raises UnavailableError while no job can run."""
        return

    @abstractmethod
    def run(self, job: Job, is_cancelled: IsCancelled) -> JobReport:
        """Blocks until the job ends, and kills it once it is cancelled. Each job is run from its own thread."""

    @abstractmethod
    def close(self) -> None: ...
