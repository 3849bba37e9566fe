"""The directive, which tells a system what configurations to run. This module needs only the standard library."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from adaptor.core.configuration import Configuration, Situation


@dataclass(frozen=True, slots=True)
class Arm:
    """A configuration, and the tag that its events carry back."""

    configuration: Configuration
    tag: str


@dataclass(frozen=True, slots=True)
class Lane:
    """A candidate, and the users that it gets: those whose draw is at least `start`, and less than `start + share`."""

    candidate: Arm
    start: float
    share: float


@dataclass(frozen=True, slots=True)
class Split:
    """How a trial, or a group of trials, divides the traffic between the control and the candidates."""

    trial: int
    """For a group, the number of its first trial."""
    control: Arm
    candidate: Arm
    share: float
    """The candidate's fraction of the traffic."""
    confirms: bool = False
    """Whether the trial is a confirmation, whose test decides on a promotion."""
    is_holdback: bool = False
    """Whether no trial runs: the candidate is the promoted baseline, and the control is the former one."""
    further: tuple[Lane, ...] = ()
    """A group's candidates after the first. Once the first has ended, `candidate` is the control, with a share of 0."""

    @property
    def lanes(self) -> tuple[Lane, ...]:
        """Every candidate that is in force."""
        return (Lane(self.candidate, 0.0, self.share), *self.further)[self.candidate == self.control :]

    @property
    def exposure(self) -> float:
        """The share of all the candidates together."""
        return self.share + sum(lane.share for lane in self.further)


def arm_in(lanes: Iterable[Lane], draw: float, control: Arm) -> Arm:
    for lane in lanes:
        if lane.start <= draw < lane.start + lane.share:
            return lane.candidate
    return control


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

        As the shares grow, each candidate keeps its users.
        """
        if (split := self.split) is None:
            return self.baseline
        return split.candidate if draw < split.share else arm_in(split.further, draw, split.control)


@dataclass(frozen=True, slots=True)
class TagMeaning:
    """What a tag stands for."""

    arm: Literal["baseline", "control", "candidate"]
    configuration: Configuration
    trial: int | None = None
    step: int | None = None
