"""What passes between a ParallelRunner and its worker processes."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm, Directive

Measurement = tuple[str, bytes]
"""An arm's tag, and the event."""


@dataclass(frozen=True, slots=True)
class Job:
    """A request for some events of one trial, or of the baseline. Each pair of counts is (control, candidate)."""

    directive: Directive
    seed: int
    """Unique among the study's jobs."""
    max_events: int
    until_decision: tuple[int, int] = (1, 1)
    """The loop may decide something as soon as one of these counts is reached."""
    missing: tuple[int, int] = (0, 0)
    """The events that the rollout step still needs."""

    def arm(self, number: int) -> Arm:
        """The arm of the job's event with this index."""
        return self.directive.arm_at(seed_of(self.seed, number) / 2**48)

    def is_candidate(self, tag: str) -> bool:
        return self.directive.split is not None and tag == self.directive.split.candidate.tag


@dataclass(frozen=True, slots=True)
class Crash:
    reason: str
    stderr: str | None = None


@dataclass(slots=True)
class JobReport:
    """A job's result. A job that was cancelled or lost has its measurements so far, and no crash."""

    measurements: list[Measurement] = field(default_factory=list)
    crash: Crash | None = None
    setup_error: str | None = None
    """Why the evaluator cannot run on that machine at all. This ends the run, and fails no trial."""


class Evaluator(ABC):
    """Measures a system inside a worker process. Each worker gets a pickled copy, and calls `prepare` once."""

    job_sizes = (1, 1)
    """The minimum and the maximum number of events of a job."""

    def prepare(self) -> None:
        """Runs in the worker before its first job. Raises AdaptorError if the evaluator cannot run there."""
        return

    @abstractmethod
    def measure(self, job: Job) -> Iterator[Measurement | Crash]:
        """Yields each event as soon as it is measured. A Crash ends the job."""

    def arm_at_fault(self, job: Job, measured: int) -> Arm:
        """The arm that is at fault if the job crashes after `measured` events."""
        return job.arm(measured)

    def findings(self, baseline: Configuration) -> list[str]:
        """Sentences for `adaptor check`."""
        return []


def seed_of(*parts: int | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=6).digest())
