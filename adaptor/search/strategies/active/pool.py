"""The pool of configurations that a batch is chosen from, and their encoding for the trees."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration, Value
from adaptor.search.combinations import Combinations
from adaptor.search.space import Space, spaced_values
from adaptor.study.parameters import ListedParameter, Parameter
from adaptor.study.situations import Key, hashable_key

MAX_ENUMERATED = 20_000
"""A space of up to this many configurations is enumerated, so that even its last untried one is found."""
SAMPLING_ROUNDS = 5


def features(space: Space, configurations: Sequence[Configuration]) -> Floats:
    """The positions, with categorical parameters one-hot encoded, since they have no order to split on."""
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
        """Draws up to `count` distinct configurations that are not `taken`, in random order."""
        return list(islice(self._new(count, set(taken), random), count))

    def _new(self, count: int, taken: set[Key], random: np.random.Generator) -> Iterator[Configuration]:
        known = self._enumerated
        found = self._sampled(count, random) if known is None else (known[at] for at in random.permutation(len(known)))
        for configuration in found:
            if (key := hashable_key(configuration)) not in taken:
                taken.add(key)
                yield configuration

    @cached_property
    def _enumerated(self) -> list[Configuration] | None:
        space = self._space
        if space.recorded is not None or space.size > MAX_ENUMERATED:
            return space.recorded
        levels = {name: spaced_values(each, MAX_ENUMERATED) for name, each in space.parameters.items()}
        return list(filter(space.allows, Combinations(levels, space.conditions)))

    def _sampled(self, count: int, random: np.random.Generator) -> Iterator[Configuration]:
        space = self._space
        for _ in range(SAMPLING_ROUNDS):
            columns = [_uniform(parameter, count, random) for parameter in space.parameters.values()]
            yield from self._allowed(zip(*columns, strict=True))
        # Moving points onto a constraint crowds its boundary, so it comes only after rejection sampling.
        origin = {name: parameter.baseline for name, parameter in space.parameters.items()}
        for _ in range(SAMPLING_ROUNDS):
            rows = space.legal(random.random((count, len(space.names))), random)
            yield from filter(space.allows, (space.configuration(row, origin) for row in rows))

    def _allowed(self, rows: Iterator[tuple[Value, ...]]) -> list[Configuration]:
        configurations = (dict(zip(self._space.parameters, row, strict=True)) for row in rows)
        return list(filter(self._space.allows, map(self._space.conditions.normalised, configurations)))


def _uniform(parameter: Parameter, count: int, random: np.random.Generator) -> list[Value]:
    if isinstance(parameter, ListedParameter):
        return [parameter.values[at] for at in random.integers(len(parameter.values), size=count)]
    # Without a margin, rounding would give each end of a range with steps half the probability.
    margin = (parameter.step or 0) / 2
    below = max(parameter.low - margin, parameter.low / 2) if parameter.log else parameter.low - margin
    low, high = parameter.position(below), parameter.position(parameter.high + margin)
    return [parameter.value_at(position) for position in random.uniform(low, high, count).tolist()]
