"""The configurations that a batch is chosen from, and how the trees see them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice, product

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration, Value
from adaptor.search.space import Space, spaced_values
from adaptor.study.parameters import ChoiceParameter, Parameter
from adaptor.study.situations import Key, key_of

LISTED = 20_000
"""A space of up to this many configurations is listed, so that its last one is found too."""
ROUNDS = 5


def features(space: Space, configurations: Sequence[Configuration]) -> Floats:
    """Positions, but with a column for each name of a choice, since names have no order to cut."""
    columns = []
    for axis, positions in zip(space.axes, space.positions(configurations).T, strict=True):
        if axis.ordered or axis.size == 2:
            columns.append(positions)
        else:
            columns += [np.round(positions * (axis.size - 1)) == level for level in range(int(axis.size))]
    return np.column_stack(columns or [np.zeros(len(configurations))]).astype(float)


class CandidatePool:
    def __init__(self, space: Space) -> None:
        self._space = space

    def draw(self, count: int, taken: set[Key], random: np.random.Generator) -> list[Configuration]:
        """Distinct and in random order; fewer if no more are found."""
        return list(islice(self._new(count, set(taken), random), count))

    def _new(self, count: int, taken: set[Key], random: np.random.Generator) -> Iterator[Configuration]:
        listed = self._listed
        found = (
            self._sampled(count, random) if listed is None else (listed[at] for at in random.permutation(len(listed)))
        )
        for configuration in found:
            if (key := key_of(configuration)) not in taken:
                taken.add(key)
                yield configuration

    @cached_property
    def _listed(self) -> list[Configuration] | None:
        space = self._space
        if space.recorded is not None or space.size > LISTED:
            return space.recorded
        return self._allowed(product(*(spaced_values(each, LISTED) for each in space.parameters.values())))

    def _sampled(self, count: int, random: np.random.Generator) -> Iterator[Configuration]:
        space = self._space
        for _ in range(ROUNDS):
            columns = [_uniform(parameter, count, random) for parameter in space.parameters.values()]
            yield from self._allowed(zip(*columns, strict=True))
        # Moving a point onto a constraint crowds the boundary, so it is only for what chance seldom satisfies.
        origin = {name: parameter.baseline for name, parameter in space.parameters.items()}
        for _ in range(ROUNDS):
            rows = space.legal(random.random((count, len(space.names))), random)
            yield from filter(space.allows, (space.configuration(row, origin) for row in rows))

    def _allowed(self, rows: Iterator[tuple[Value, ...]]) -> list[Configuration]:
        configurations = (dict(zip(self._space.parameters, row, strict=True)) for row in rows)
        return list(filter(self._space.allows, configurations))


def _uniform(parameter: Parameter, count: int, random: np.random.Generator) -> list[Value]:
    if isinstance(parameter, ChoiceParameter):
        return [parameter.values[at] for at in random.integers(len(parameter.values), size=count)]
    # Rounding would leave an integer's two ends half of their share.
    margin = 0.5 if parameter.type == "int" else 0.0
    low, high = parameter.position(parameter.low - margin), parameter.position(parameter.high + margin)
    return [parameter.value_at(position) for position in random.uniform(low, high, count).tolist()]
