"""The directive, which tells a system what configurations to run. This module needs only the standard library."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from adaptor.core.configuration import Configuration, Situation


@dataclass(frozen=True, slots=True)
class Arm:
    """A configuration, and the tag that its events carry back."""

    configuration: Configuration
    tag: str


@dataclass(frozen=True, slots=True)
class Split:
    """How a trial divides the traffic between its control and its candidate."""

    trial: int
    control: Arm
    candidate: Arm
    share: float
    """The candidate's fraction of the traffic."""
    confirms: bool = False
    """Whether the trial is a confirmation, whose test decides on a promotion."""
    is_holdback: bool = False
    """Whether no trial runs: the candidate is the promoted baseline, and the control is the former one."""


@dataclass(frozen=True, slots=True)
class Directive:
    baseline: Arm
    split: Split | None = None
    situation: Situation = field(default_factory=dict)
    revision: int = field(default=0, compare=False)
    """The length of the journal when the directive was built."""
    beside: tuple[Split, ...] = ()
    """Further trials, for a target that runs several in parallel. Each has a system to itself."""

    @property
    def splits(self) -> tuple[Split, ...]:
        return (self.split, *self.beside) if self.split else ()

    def arm_at(self, draw: float) -> Arm:
        """Returns the arm of a user whose hash is `draw`, in [0, 1).

        As the share grows, the candidate keeps its users.
        """
        if self.split is None:
            return self.baseline
        return self.split.candidate if draw < self.split.share else self.split.control


@dataclass(frozen=True, slots=True)
class TagMeaning:
    """What a tag stands for."""

    arm: Literal["baseline", "control", "candidate"]
    configuration: Configuration
    trial: int | None = None
    step: int | None = None
