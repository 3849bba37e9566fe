"""Conditional parameters: which of them are active in a configuration, and the value that the others are given."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from operator import or_
from typing import Any

from adaptor.core.configuration import Configuration, Value
from adaptor.core.formatting import spelled, suggest
from adaptor.errors import InputError
from adaptor.study.parameters import Parameter


class Conditions:
    """The `when` of each parameter. A parameter is active if each of its parents is active and has a listed value.

    An inactive parameter has its baseline value, so that configurations that act alike are equal. Such a configuration
    is called normalised.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        """Raises InputError for an unknown name or value, and for a cycle."""
        self._parameters = parameters
        when = {name: _checked(name, parameters) for name, parameter in parameters.items() if parameter.when}
        try:
            order = list(TopologicalSorter(when).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise InputError(
                f"parameters.{cycle[0]}.when: the conditions form a cycle, in which {' needs '.join(cycle)}. "
                "Remove one of them"
            ) from None
        self.when = {name: when[name] for name in order if name in when}
        """The values that each conditional parameter needs of each of its parents. A parent precedes its children."""
        self.parents = {parent for needs in when.values() for parent in needs}
        self.baselines: Configuration = {name: _baseline_of(parameters[name]) for name in self.when}
        for name in self.when:
            self._require_reachable(name)

    def __bool__(self) -> bool:
        return bool(self.when)

    def active(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Whether each conditional parameter is active, given a value or an array of values for each parent."""
        active: dict[str, Any] = {}
        for name, needs in self.when.items():
            active[name] = True
            for parent, listed in needs.items():
                is_listed = reduce(or_, (values.get(parent) == value for value in listed))
                active[name] = active[name] & active.get(parent, True) & is_listed
        return active

    def inactive(self, configuration: Mapping[str, Value | None]) -> list[str]:
        return [name for name, is_active in self.active(configuration).items() if not is_active]

    def normalised(self, configuration: Configuration) -> Configuration:
        return configuration | {name: self.baselines[name] for name in self.inactive(configuration)}

    def without_inactive(self, configuration: Configuration) -> Configuration:
        inactive = self.inactive(configuration)
        return {name: value for name, value in configuration.items() if name not in inactive}

    def ignored(self, given: Mapping[str, Value], configuration: Configuration) -> str | None:
        """Says why a value in `given` is not in the normalised configuration, if there is such a value."""
        for name in self.inactive(configuration):
            if name in given and self._parameters[name].admit(given[name]) != configuration[name]:
                needs = self._needs(name).items()
                wanted = " and ".join(f"{parent} is {' or '.join(map(spelled, listed))}" for parent, listed in needs)
                return f"{name} is inactive unless {wanted}"
        return None

    def ancestors(self, name: str) -> list[str]:
        return list(self._needs(name))

    def disabled_by(self, parent: str, value: Value | None) -> frozenset[str]:
        """The children that this value of their parent makes inactive. None stands for an inactive parent."""
        return frozenset(name for name, needs in self.when.items() if parent in needs and value not in needs[parent])

    def with_activating(self, parent: str, values: Sequence[Value]) -> list[Value]:
        """These values of a parameter, in order, and one more for each descendant that none of them would activate."""
        found = list(values)
        for name in self.when if parent in self.parents else ():
            if (listed := self._needs(name).get(parent)) and not set(listed) & set(found):
                found = sorted([*found, listed[0]], key=self._parameters[parent].position)
        return found

    def _needs(self, name: str) -> dict[str, tuple[Value, ...]]:
        """The values that a parameter needs of each of its ancestors."""
        needs: dict[str, tuple[Value, ...]] = {}
        for child in reversed(self.when):
            for parent, listed in self.when[child].items() if child == name or child in needs else ():
                needs[parent] = tuple(value for value in listed if value in needs.get(parent, listed))
        return needs

    def _require_reachable(self, name: str) -> None:
        for ancestor, listed in self._needs(name).items():
            if not listed:
                raise InputError(
                    f"parameters.{name}.when: it can never be active, since no value of {ancestor} meets both its own "
                    "condition and those of its parents. Change one of them"
                )


def _baseline_of(parameter: Parameter) -> Value:
    value = parameter.admit(parameter.baseline)
    return parameter.baseline if value is None else value


def _checked(name: str, parameters: Mapping[str, Parameter]) -> dict[str, tuple[Value, ...]]:
    key, others = f"parameters.{name}.when", parameters.keys() - {name}
    needs = {}
    for parent, given in parameters[name].when.items():
        if parent not in parameters:
            raise InputError(f"{key}: '{parent}' is not a parameter. {suggest(parent, sorted(others))}")
        if parameters[parent].type == "float":
            raise InputError(f"{key}: {parent} is a float, and a condition needs a bool, an int or a choice")
        listed = given if isinstance(given, tuple) else (given,)
        if not listed:
            raise InputError(f"{key}.{parent}: is empty, so {name} could never be active. List at least one value")
        needs[parent] = _admitted(listed, parameters[parent], f"{key}.{parent}")
    return needs


def _admitted(listed: Collection[Value], parent: Parameter, key: str) -> tuple[Value, ...]:
    values = []
    for given in listed:
        if (value := parent.admit(given)) is None:
            raise InputError(f"{key}: has {given!r}, but each value should be {parent.domain}")
        values.append(value)
    return tuple(values)
