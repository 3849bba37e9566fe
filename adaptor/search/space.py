"""The configurations that a study allows, and their coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from adaptor.directive import Configuration, Value
from adaptor.stats.running import Floats
from adaptor.study.parameters import ChoiceParameter, Parameter
from adaptor.study.situations import key_of

CANDIDATES = 1000


def spaced_values(parameter: Parameter, points: int) -> list[Value]:
    """Every value of a choice; of a number, this many from end to end."""
    if isinstance(parameter, ChoiceParameter):
        return parameter.levels
    if parameter.size <= points:
        return list(range(int(parameter.low), int(parameter.high) + 1))
    return list(dict.fromkeys(parameter.value_at(step / (points - 1)) for step in range(points)))


class Space:
    def __init__(self, parameters: Mapping[str, Parameter], held: Sequence[Configuration] | None = None) -> None:
        self.held = held
        """In a replay, the only configurations that there are."""
        self.parameters = parameters
        self.names = tuple(name for name, parameter in parameters.items() if parameter.size > 1)
        """The parameters that have more than one value."""

    def coordinates(self, configurations: Sequence[Configuration]) -> Floats:
        """A row for each configuration. A name's levels are all one unit apart."""
        columns = [np.zeros((len(configurations), 0))]
        for name, parameter in self.parameters.items():
            positions = np.array([parameter.position(each[name]) for each in configurations])[:, None]
            if parameter.ordered or parameter.size <= 2:
                columns.append(positions)
            else:
                columns.append(np.isclose(positions, np.linspace(0, 1, int(parameter.size))) / math.sqrt(2))
        return np.hstack(columns)

    def nearest(self, configurations: Sequence[Configuration]) -> list[Configuration]:
        """For each, the nearest that can be tried; no configuration twice."""
        if self.held is not None:
            places = self.coordinates(self.held)
            closest = [np.abs(places - place).sum(axis=1).argmin() for place in self.coordinates(configurations)]
            configurations = [self.held[index] for index in closest]
        return list({key_of(configuration): configuration for configuration in configurations}.values())

    def around(self, held: Configuration, moved: Sequence[str], random: np.random.Generator) -> list[Configuration]:
        """Candidates that differ from `held` only in the moved parameters: all of them, or a sample."""
        if self.held is not None:
            fixed = [name for name in self.parameters if name not in moved]
            found = [each for each in self.held if all(each[name] == held[name] for name in fixed)]
            return [found[index] for index in random.permutation(len(found))[: 5 * CANDIDATES]]
        if math.prod(self.parameters[name].size for name in moved) <= CANDIDATES:
            axes = [spaced_values(self.parameters[name], CANDIDATES) for name in moved]
            return [held | dict(zip(moved, values, strict=True)) for values in product(*axes)]
        candidates = [dict(held) for _ in range(CANDIDATES)]
        near = np.arange(CANDIDATES) % 2 == 1
        for name in moved:
            parameter = self.parameters[name]
            # Reaching past the ends gives them their share: the best value is often one of them.
            positions = random.uniform(-0.1, 1.1, CANDIDATES)
            if parameter.ordered:
                steps = random.normal(0, 1, CANDIDATES) * random.choice([0.05, 0.2, 0.6], CANDIDATES)
                positions = np.where(near, parameter.position(held[name]) + steps, positions)
            stays = near & (random.random(CANDIDATES) > 2 / len(moved))
            for index in np.flatnonzero(~stays).tolist():
                candidates[index][name] = parameter.value_at(float(positions[index]))
        return candidates

    def spread(self, count: int, random: np.random.Generator) -> list[Configuration]:
        """A Latin hypercube."""
        configurations: list[Configuration] = [{} for _ in range(count)]
        for name, parameter in self.parameters.items():
            positions = (random.permutation(count) + random.random(count)) / count
            for configuration, position in zip(configurations, positions.tolist(), strict=True):
                if isinstance(parameter, ChoiceParameter):
                    configuration[name] = parameter.levels[int(position * parameter.size)]
                else:
                    configuration[name] = parameter.value_at(position)
        return configurations
