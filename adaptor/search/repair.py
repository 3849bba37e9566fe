"""Moving positions that break a constraint onto it, so that sampling finds even a small feasible region."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.search.positions import positions_of, snapped, values_at, values_in
from adaptor.study.constraints import Comparison, Junction, Membership, Rule
from adaptor.study.parameters import ListedParameter, Parameter

CONSTRAINT_MARGIN = 1e-4
"""How far inside a constraint a float's position is put, so that rounding cannot take it out again."""
SCAN_POINTS = 33
BISECTIONS = 24


@dataclass(frozen=True, slots=True)
class Repair:
    parameters: Mapping[str, Parameter]
    names: Sequence[str]
    """The parameter of each column."""
    random: np.random.Generator

    def __call__(self, rows: Floats, rule: Rule) -> Floats:
        """Moves each row that breaks the rule onto it, by changing a random parameter. Some may still break it."""
        values = values_in(self.parameters, self.names, rows, rule.names)
        broken, rows = ~rule.holds(values), rows.copy()
        if isinstance(rule, Junction):
            chosen = self.random.integers(len(rule.parts), size=len(rows))
            for place, part in enumerate(rule.parts):
                these = broken if rule.needs_all else broken & (chosen == place)
                rows[these] = self(rows[these], part)
            return rows
        chosen = self.random.integers(len(rule.names), size=len(rows))
        for place, name in enumerate(rule.names):
            these = broken & (chosen == place)
            if name in self.names and these.any():
                column, own = self.names.index(name), {each: found[these] for each, found in values.items()}
                rows[these, column] = self._moved(rule, name, own, rows[these, column])
        return rows

    def _moved(self, rule: Comparison | Membership, name: str, values: dict[str, Floats], start: Floats) -> Floats:
        axis = self.parameters[name]
        if isinstance(rule, Membership):
            allowed = [axis.position(value) for value in rule.values]
            return self.random.choice(allowed, len(start)) if allowed else start
        margin = CONSTRAINT_MARGIN if math.isinf(axis.size) else 0.0
        if rule.weights is not None and rule.operator != "!=":
            weight = rule.weights[name]
            solved = positions_of(axis, values[name] - rule.excess(values)[0] / weight)
            return np.clip(solved - math.copysign(margin, weight), 0, 1)
        found = _nearest_root(rule, name, axis, values, start)
        return snapped(axis, np.clip(found + margin * np.sign(found - start), 0, 1))


def _nearest_root(rule: Comparison, name: str, axis: Parameter, values: dict[str, Floats], start: Floats) -> Floats:
    """Scans one parameter for the nearest position where the rule holds, and refines that by bisection.

    Where it holds nowhere, the result is the position that comes closest, from which another parameter may reach it.
    """
    others = {each: found[:, None] for each, found in values.items()}
    before = np.sign(rule.excess(others)[0])

    def at(positions: Floats) -> tuple[Mask, Floats]:
        moved = others | {name: values_at(axis, positions)}
        excess = rule.excess(moved)[0]
        # An equation holds at single values, which a scan would step over, but its excess changes sign there.
        crossed = np.sign(excess) == -before if rule.operator == "==" else False
        return rule.holds(moved) | crossed, excess

    points = int(axis.size) if isinstance(axis, ListedParameter) else SCAN_POINTS
    scanned = np.tile(np.linspace(0, 1, points), (len(start), 1))
    reached, excess = at(scanned)
    nearest = np.where(reached, np.abs(scanned - start[:, None]), np.inf).argmin(axis=1)
    closest = np.where(np.isnan(excess), np.inf, np.abs(excess)).argmin(axis=1)
    outside, inside = start, scanned[0, nearest]
    for _ in range(BISECTIONS):
        middle = (outside + inside) / 2
        is_inside = at(middle[:, None])[0][:, 0]
        outside, inside = np.where(is_inside, outside, middle), np.where(is_inside, middle, inside)
    return np.asarray(np.where(reached.any(axis=1), inside, scanned[0, closest]))
