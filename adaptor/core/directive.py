"""What the loop tells a system to do. This module needs nothing but the standard library."""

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
    """A trial's hold on the traffic."""

    trial: int
    control: Arm
    candidate: Arm
    share: float
    """The candidate's part."""
    confirms: bool = False
    """Whether the trial is a confirmation, whose test decides on a promotion."""


@dataclass(frozen=True, slots=True)
class Directive:
    baseline: Arm
    split: Split | None = None
    situation: Situation = field(default_factory=dict)
    revision: int = field(default=0, compare=False)
    """The length of the journal when it was given."""
    beside: tuple[Split, ...] = ()
    """Further trials, for a test bed that runs several at once. Each has a system to itself."""

    @property
    def splits(self) -> tuple[Split, ...]:
        return (self.split, *self.beside) if self.split else ()

    def arm_at(self, draw: float) -> Arm:
        """The arm of a user who stands at `draw` in [0, 1). A growing share keeps the users it had."""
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
