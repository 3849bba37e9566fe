"""Situation variables, and the distance between two situations."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Mapping
from functools import cached_property
from itertools import pairwise
from typing import Self

from pydantic import Field, model_validator

from adaptor.core.configuration import Situation, Value
from adaptor.study.base import Section

Key = tuple[tuple[str, Value], ...]


class SituationVariable(Section):
    edges: tuple[float, ...] = Field(
        (), description="Ascending numbers that cut the field into ranges. Without edges, each value is a situation."
    )

    @model_validator(mode="after")
    def _check_edges(self) -> Self:
        if any(lower >= upper for lower, upper in pairwise(self.edges)):
            raise ValueError(f"edges must rise, as in {sorted(set(self.edges))}")
        return self

    @cached_property
    def ranges(self) -> list[str]:
        edges = [f"{edge:.15g}" for edge in self.edges]
        inner = [f"{lower} to {upper}" for lower, upper in pairwise(edges)]
        return [f"below {edges[0]}", *inner, f"{edges[-1]} and above"] if edges else []

    def level(self, value: object) -> Value | None:
        """Returns the level of a field's value: its range, or without edges the value itself. None if it is invalid."""
        if isinstance(value, str):
            return value if not self.edges or value in self.ranges else None
        if not isinstance(value, int | float) or (isinstance(value, float) and not math.isfinite(value)):
            return None
        if self.edges:
            return self.ranges[bisect_right(self.edges, value)]
        return int(value) if isinstance(value, float) and value.is_integer() else value

    def level_across_edge(self, value: object) -> Value | None:
        """Returns the range across the edge for a number near an edge, and otherwise the value's own level."""
        if isinstance(value, int | float):
            for index, (edge, margin) in enumerate(zip(self.edges, self._margins, strict=True)):
                if edge - margin <= value <= edge + margin:
                    return self.ranges[index + (value < edge)]
        return self.level(value)

    @cached_property
    def _margins(self) -> list[float]:
        """Each edge's margin: 5% of the edge's magnitude, or of an adjacent range's width if that is less."""
        gaps = [upper - lower for lower, upper in pairwise(self.edges)]
        sizes = [[abs(edge) or math.inf, *gaps[max(index - 1, 0) : index + 1]] for index, edge in enumerate(self.edges)]
        return [min(size) / 20 if min(size) < math.inf else 0.0 for size in sizes]

    def distance(self, first: Value | None, second: Value | None) -> float:
        """0 for the same level, up to 1 for levels with nothing in common."""
        if first == second:
            return 0.0
        if first in self.ranges and second in self.ranges:
            return abs(self.ranges.index(str(first)) - self.ranges.index(str(second))) / len(self.ranges)
        if isinstance(first, int | float) and isinstance(second, int | float):
            return abs(first - second) / (abs(first) + abs(second))
        return 1.0


def distance(variables: Mapping[str, SituationVariable], first: Situation, second: Situation) -> float:
    return sum(variable.distance(first.get(name), second.get(name)) for name, variable in variables.items())


def hashable_key(values: Mapping[str, Value]) -> Key:
    """A situation or a configuration, as a dictionary key."""
    return tuple(sorted(values.items()))
