"""What the loop tells a system to do. This module needs nothing but the standard library."""

from __future__ import annotations

from dataclasses import dataclass

Value = bool | int | float | str
Configuration = dict[str, Value]
Situation = dict[str, Value]


@dataclass(frozen=True, slots=True)
class Arm:
    """A configuration, and the tag that its events carry back."""

    configuration: Configuration
    tag: str


@dataclass(frozen=True, slots=True)
class Directive:
    baseline: Arm
    candidate: Arm | None = None
    share: float = 0.0
    """The candidate's part of the traffic."""

    def arm_at(self, draw: float) -> Arm:
        """The arm of a user who stands at `draw` in [0, 1). A growing share keeps the users it had."""
        return self.candidate if self.candidate is not None and draw < self.share else self.baseline
