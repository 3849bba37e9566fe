"""Simplifying a configuration: returning parameters to their baseline, and rounding the other numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration, Value
from adaptor.search.space import Space
from adaptor.study.parameters import ListedParameter, Parameter

MAX_ROUNDING = 0.05
"""Rounding moves a value by at most this fraction of its range."""

Slack = Callable[[Sequence[Configuration]], Floats]
"""For each configuration, how much better it is than it has to be. A negative value rules it out."""


def reverted(space: Space, configuration: Configuration, origin: Configuration, slack: Slack) -> Configuration:
    """Gives as many parameters their values in `origin` as the slack allows."""
    changes = {name: origin[name] for name in space.names if configuration[name] != origin[name]}
    return _with_most_of(changes, space, configuration, slack)


def rounded(space: Space, configuration: Configuration, origin: Configuration, slack: Slack) -> Configuration:
    """Gives each number that differs from `origin` as few digits as the slack allows."""
    for distance in (MAX_ROUNDING, MAX_ROUNDING / 5, MAX_ROUNDING / 25):
        moved = (name for name in space.names if configuration[name] != origin[name])
        values = {name: roundest(space.parameters[name], configuration[name], distance) for name in moved}
        changes = {name: value for name, value in values.items() if value != configuration[name]}
        simpler = _with_most_of(changes, space, configuration, slack)
        # A value that has been rounded is final.
        origin = origin | {name: value for name, value in values.items() if simpler[name] == value}
        configuration = simpler
    return configuration


def roundest(parameter: Parameter, value: Value, distance: float) -> Value:
    """The parameter's value with the fewest digits within this fraction of its range."""
    if isinstance(parameter, ListedParameter) or not value or value in (parameter.low, parameter.high):
        return value
    number = float(value)
    largest = math.floor(math.log10(max(abs(parameter.low), abs(parameter.high))))
    for digits in range(-largest, 16 - largest):
        for nearest in (round(number, digits), round(round(2 * number, digits) / 2, digits + 1)):
            allowed = parameter.admit(nearest + 0.0)
            if allowed is not None and abs(parameter.position(allowed) - parameter.position(value)) <= distance:
                return allowed
    return value


def digits(value: Value) -> int:
    """The significant digits of a number. A name has none."""
    return 0 if isinstance(value, str | bool) else len(Decimal(str(value)).normalize().as_tuple().digits)


def _with_most_of(changes: Configuration, space: Space, configuration: Configuration, slack: Slack) -> Configuration:
    """Makes those changes that the slack allows alone, the cheapest first, for as long as it allows them together."""
    if not changes:
        return configuration
    alone = slack([space.conditions.normalised(configuration | {name: value}) for name, value in changes.items()])
    names = [[*changes][at] for at in np.argsort(-alone, kind="stable") if alone[at] >= 0]
    # Some changes are allowed only together, such as those that a constraint or a replay ties to each other.
    options = [changes, *({name: changes[name] for name in names[:end]} for end in range(len(names), 0, -1))]
    together = [space.conditions.normalised(configuration | each) for each in options]
    return next((each for each, room in zip(together, slack(together), strict=True) if room >= 0), configuration)
