"""What passes between a bench and its worker processes."""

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
    """Some events of one trial, or of the baseline. Pairs are of the control and the candidate."""

    directive: Directive
    seed: int
    """No other job of the study has it."""
    most: int
    to_decision: tuple[int, int] = (1, 1)
    """The loop may decide something as soon as one of these counts is reached."""
    missing: tuple[int, int] = (0, 0)
    """What the step still needs."""

    def arm(self, number: int) -> Arm:
        return self.directive.arm_at(seed_of(self.seed, number) / 2**48)

    def is_candidate(self, tag: str) -> bool:
        return self.directive.split is not None and tag == self.directive.split.candidate.tag


@dataclass(frozen=True, slots=True)
class Crash:
    reason: str
    stderr: str | None = None


@dataclass(slots=True)
class JobReport:
    """How a job went. One that was stopped, or lost, has what it had measured and no crash."""

    measurements: list[Measurement] = field(default_factory=list)
    crash: Crash | None = None
    unfit: str | None = None
    """Why the work cannot be done on that machine at all. It is no trial's fault."""


class Evaluator(ABC):
    """How a system is measured. Each worker process gets a copy."""

    job_sizes = (1, 1)
    """The fewest events that are worth a job, and the most that one may have."""

    def prepare(self) -> None:
        """In the worker, before its first job. Raises AdaptorError if the work cannot be done there."""
        return

    @abstractmethod
    def measure(self, job: Job) -> Iterator[Measurement | Crash]:
        """Hands over each event as soon as it has it. A crash is the last."""

    def blamed(self, job: Job, measured: int) -> Arm:
        """For a crash after this many events."""
        return job.arm(measured)

    def findings(self, baseline: Configuration) -> list[str]:
        """For `adaptor check`."""
        return []


def seed_of(*parts: int | str) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=6).digest())
