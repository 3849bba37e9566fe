"""The distinct combinations of some values of each parameter, counted and indexed without listing them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from adaptor.core.configuration import Configuration, Value
from adaptor.study.conditions import Conditions

Disabled = frozenset[str]
"""The later parameters that the values chosen so far have made inactive."""


class Combinations:
    """The Cartesian product, with the last parameter changing fastest. An inactive parameter has only one value."""

    def __init__(self, levels: Mapping[str, Sequence[Value]], conditions: Conditions) -> None:
        self._levels, self._conditions = levels, conditions
        self._order = [name for name in levels if name not in conditions.when]
        for name, needs in conditions.when.items():
            # Each child directly follows its last parent, which keeps the number of states small.
            self._order.insert(1 + max(map(self._order.index, needs)), name)
        reachable: list[set[Disabled]] = [{frozenset()}]
        for name in self._order:
            reachable.append({after for disabled in reachable[-1] for _, after in self._branches(name, disabled)})
        self._counts = [dict.fromkeys(reachable.pop(), 1)]
        """For each place in the order, the number of combinations of the parameters from there on."""
        for name in reversed(self._order):
            later = self._counts[0]
            counts = {
                disabled: sum(len(values) * later[after] for values, after in self._branches(name, disabled))
                for disabled in reachable.pop()
            }
            self._counts.insert(0, counts)
        self.size = self._counts[0][frozenset()]

    def __iter__(self) -> Iterator[Configuration]:
        return map(self.at, range(self.size))

    def at(self, index: int) -> Configuration:
        chosen: Configuration = {}
        disabled: Disabled = frozenset()
        for name, later in zip(self._order, self._counts[1:], strict=True):
            for values, after in self._branches(name, disabled):
                if index < len(values) * later[after]:
                    place, index = divmod(index, later[after])
                    chosen[name], disabled = values[place], after
                    break
                index -= len(values) * later[after]
        return {name: chosen[name] for name in self._levels}

    def _branches(self, name: str, disabled: Disabled) -> list[tuple[Sequence[Value], Disabled]]:
        """The parameter's values, in groups that each leave the same later parameters inactive."""
        conditions = self._conditions
        if name in disabled:
            return [([conditions.baselines[name]], disabled - {name} | conditions.disabled_by(name, None))]
        if name not in conditions.parents:
            return [(self._levels[name], disabled)]
        return [([value], disabled | conditions.disabled_by(name, value)) for value in self._levels[name]]
