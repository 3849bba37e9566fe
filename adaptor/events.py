"""Raw events, as a target delivers them and a store keeps them."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class Events:
    """A batch, as columns of equal length, in order of arrival."""

    bodies: list[bytes] = field(default_factory=list)
    """Each event as it came: a JSON object, unless the system sent something else."""
    tags: list[str] = field(default_factory=list)
    """The tag of the arm that produced each event."""

    def __len__(self) -> int:
        return len(self.bodies)

    def __getitem__(self, part: slice) -> Events:
        return Events(self.bodies[part], self.tags[part])


@dataclass(frozen=True, slots=True)
class Failure:
    """The system could not serve a request under the arm with this tag."""

    tag: str
    reason: str


@dataclass(frozen=True, slots=True)
class Demand:
    """How many events the loop can take before it may decide something.

    A target that makes events on request stops at the first of these counts, so that none is made
    under a directive that no longer holds. A target that only listens ignores them.
    """

    candidate: int
    control: int
    total: int
