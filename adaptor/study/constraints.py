"""Constraints between parameters, such as `2 * a - b <= 10` or `policy != "lfu" or decay <= 5`.

An expression's tree becomes a rule in negation normal form. Each rule's `holds` evaluates one configuration, or
elementwise an array of values for each parameter.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import and_, or_
from typing import Any

from adaptor.core.configuration import Configuration, Value
from adaptor.core.formatting import describe
from adaptor.errors import InputError
from adaptor.study import expressions
from adaptor.study.expressions import COMPARISONS, LOGIC, Call, Constant, Node, Operation, Variable, evaluate, walk
from adaptor.study.parameters import ListedParameter, Parameter

ROUNDING = 1e-12
"""The tolerance, relative to the terms' size, so that 0.1 + 0.2 <= 0.3 holds."""
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}

Values = Mapping[str, Any]
Weights = dict[str, float]
"""A linear expression: each parameter's weight, with the constant term under the empty name."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """`left` is below, at most, equal to or different from `right`. If a side is undefined, as 1 / 0 is, it fails."""

    left: Node
    operator: str
    right: Node
    names: tuple[str, ...]
    weights: Weights | None
    """If it is linear: `left - right` is the sum of each weight times its parameter, minus `bound`."""
    bound: float

    def excess(self, values: Values) -> tuple[Any, Any]:
        """Returns `left - right`, and how much of that rounding could explain. Both are NaN where it is undefined."""
        if self.weights is not None:
            terms = [weight * values[name] for name, weight in self.weights.items()]
            return sum(terms) - self.bound, ROUNDING * sum(map(abs, terms))
        signed = (*_terms(self.left), *(Operation("negative", (each,)) for each in _terms(self.right)))
        size = Operation("+", (Constant(0.0), *(Operation("abs", (each,)) for each in signed)))
        # An infinity times 0 is NaN, which fails every comparison.
        excess = Operation("+", (*signed, Operation("*", (size, Constant(0.0)))))
        found = [evaluate(each, lambda leaf: values[_name_of(leaf)]) for each in (excess, size)]
        return found[0], ROUNDING * found[1]

    def holds(self, values: Values) -> Any:
        excess, slack = self.excess(values)
        if self.operator in ("==", "!="):
            return abs(excess) <= slack if self.operator == "==" else abs(excess) > slack
        return excess < -slack if self.operator == "<" else excess <= slack

    def forms_equality_with(self, other: Comparison) -> bool:
        """Whether the two together form an equality, as a <= 1 and a >= 1 do."""
        if "!=" in (self.operator, other.operator):
            return False
        if self.weights is None or other.weights is None:
            return (self.left, self.right) == (other.right, other.left)
        first = next(iter(self.weights))
        ratio = other.weights.get(first, 0.0) / self.weights[first]
        same = [
            math.isclose(other.weights.get(name, 0.0), ratio * self.weights.get(name, 0.0))
            for name in self.weights | other.weights
        ]
        return ratio < 0 and all(same) and math.isclose(other.bound, ratio * self.bound)


@dataclass(frozen=True, slots=True)
class Membership:
    """A choice or a bool has one of these values."""

    name: str
    values: tuple[Value, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name,)

    def holds(self, values: Values) -> Any:
        found = values[self.name]
        # No value differs from itself, so the start is false, in the shape of the input.
        return reduce(or_, (found == value for value in self.values), found != found)


@dataclass(frozen=True, slots=True)
class Junction:
    """All of the parts hold, or any of them."""

    needs_all: bool
    parts: tuple[Rule, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in self.parts for name in part.names))

    def holds(self, values: Values) -> Any:
        return reduce(and_ if self.needs_all else or_, (part.holds(values) for part in self.parts))


Rule = Comparison | Membership | Junction


@dataclass(frozen=True, slots=True)
class Constraint:
    text: str
    rule: Rule

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that it depends on."""
        return self.rule.names

    def holds(self, values: Values) -> Any:
        return self.rule.holds(values)

    def equates(self, name: str) -> bool:
        """Whether the parameter is in an equation."""
        return any(each.operator == "==" and name in each.names for each in _comparisons(self.rule))

    def breach(self, configuration: Configuration) -> str:
        values = describe({name: configuration[name] for name in self.names})
        return f'breaks the constraint "{self.text}", with {values}'


def parse(text: str, parameters: Mapping[str, Parameter]) -> Constraint:
    """Raises InputError with a phrase that can follow the quoted text."""
    try:
        tree = expressions.parse(text, parameters)
    except expressions.UnknownNameError as error:
        if any(isinstance(each, ListedParameter) and error.name in each.values for each in parameters.values()):
            raise InputError(f"{error.name} is a value, not a parameter; put it in quotes: '{error.name}'") from None
        raise
    for node in walk(tree):
        if isinstance(node, Call):
            raise InputError(f"uses {node.function}, which is measured. A constraint can use only parameters")
    return Constraint(text, _rule(tree, parameters, is_negated=False))


def equate_a_float(constraints: Sequence[Constraint], parameters: Mapping[str, Parameter]) -> bool:
    """Whether two inequalities that must both hold form an equation on a float, which no search could follow."""
    required = [each for constraint in constraints for each in _comparisons(constraint.rule, only_required=True)]
    on_floats = [each for each in required if _has_float(each.names, parameters)]
    return any(later.forms_equality_with(earlier) for earlier, later in combinations(on_floats, 2))


def _comparisons(rule: Rule, only_required: bool = False) -> Iterator[Comparison]:
    if isinstance(rule, Comparison):
        yield rule
    elif isinstance(rule, Junction) and (rule.needs_all or not only_required):
        for part in rule.parts:
            yield from _comparisons(part, only_required)


def _rule(node: Node, parameters: Mapping[str, Parameter], is_negated: bool) -> Rule:
    match node:
        case Operation("not", (operand,)):
            return _rule(operand, parameters, not is_negated)
        case Operation("and" | "or" as operator, operands):
            parts = tuple(_rule(each, parameters, is_negated) for each in operands)
            return Junction((operator == "and") != is_negated, parts)
        case Operation(operator, (left, right)) if operator in COMPARISONS:
            operator = _OPPOSITES[operator] if is_negated else operator
            by_name = _by_name(left, right, parameters, operator == "==") if operator in ("==", "!=") else None
            return by_name or _comparison(left, operator, right, parameters)
        case Variable(name) if isinstance(parameters[name].baseline, bool):
            return _membership(name, True, parameters, is_equal=not is_negated)
    raise InputError("needs a comparison, with <=, >=, <, >, == or !=, or a bool parameter, in each of its parts")


def _by_name(left: Node, right: Node, parameters: Mapping[str, Parameter], is_equal: bool) -> Rule | None:
    """The rule for an equality or inequality that compares names. None if it compares numbers."""
    match left, right:
        case (Variable(name), Constant(value)) | (Constant(value), Variable(name)):
            if isinstance(value, str) or not parameters[name].ordered:
                return _membership(name, value, parameters, is_equal)
        case Variable(first), Variable(second) if not (parameters[first].ordered or parameters[second].ordered):
            one, other = _listed(first, parameters), _listed(second, parameters)
            cases = (
                (Membership(first, (value,)), Membership(second, tuple(v for v in other if (v == value) == is_equal)))
                for value in one
            )
            return Junction(False, tuple(Junction(True, each) for each in cases))
    return None


def _membership(name: str, given: Value, parameters: Mapping[str, Parameter], is_equal: bool) -> Membership:
    if (value := parameters[name].admit(given)) is None:
        raise InputError(f"compares {name} with {given!r}, but {name} is {parameters[name].domain}")
    return Membership(name, tuple(each for each in _listed(name, parameters) if (each == value) == is_equal))


def _listed(name: str, parameters: Mapping[str, Parameter]) -> tuple[Value, ...]:
    parameter = parameters[name]
    return parameter.values if isinstance(parameter, ListedParameter) else ()


def _comparison(left: Node, operator: str, right: Node, parameters: Mapping[str, Parameter]) -> Comparison:
    if ">" in operator:
        left, operator, right = right, operator.replace(">", "<"), left
    nodes = [*walk(left), *walk(right)]
    for node in nodes:
        _require_number(node, parameters)
    names = tuple(dict.fromkeys(node.name for node in nodes if isinstance(node, Variable)))
    weights, bound = None, 0.0
    if (added := _linear(left)) is not None and (taken := _linear(right)) is not None:
        weights = {name: added.get(name, 0.0) - taken.get(name, 0.0) for name in added | taken}
        bound = -weights.pop("", 0.0)
        weights = {name: weight for name, weight in weights.items() if weight}
        if not all(map(math.isfinite, [bound, *weights.values()])):
            raise InputError("has a number that is too large or undefined")
        names = tuple(weights)
    if not names:
        raise InputError("has a comparison that depends on no parameter; remove it")
    if operator == "==" and _has_float(names, parameters):
        raise InputError("== cannot bind a float parameter; use <= or >=, or let the system work out one of the values")
    return Comparison(left, operator, right, names, weights, bound)


def _require_number(node: Node, parameters: Mapping[str, Parameter]) -> None:
    match node:
        case Variable(name) if not parameters[name].ordered:
            raise InputError(f"{name} has names for values, and this needs numbers. Compare it by == or != with a name")
        case Constant(str(text)):
            raise InputError(f"has the name '{text}' where it needs a number. Compare it by == or != with a choice")
        case Operation(operator) if operator in COMPARISONS or operator in LOGIC:
            raise InputError(f"has the result of '{operator}' where it needs a number")
        case Operation("/", (_, divisor)) if _linear(divisor) == {"": 0.0}:
            raise InputError("divides by zero")


def _linear(node: Node) -> Weights | None:
    """The expression as weights, or None if it is not linear."""
    if isinstance(node, Variable):
        return {node.name: 1.0}
    if not any(isinstance(each, Variable) for each in walk(node)):
        value = evaluate(node, _name_of)
        return None if isinstance(value, str) else {"": float(value)}
    if not isinstance(node, Operation):
        return None
    parts = [part for each in node.operands if (part := _linear(each)) is not None]
    match node.operator, parts if len(parts) == len(node.operands) else None:
        case "+", [*terms]:
            return {name: sum(each.get(name, 0.0) for each in terms) for term in terms for name in term}
        case "negative", [only]:
            return {name: -weight for name, weight in only.items()}
        case "*", [first, second] if {""} in (first.keys(), second.keys()):
            scaled, factor = (first, second) if second.keys() == {""} else (second, first)
            return {name: weight * factor[""] for name, weight in scaled.items()}
        case "/", [scaled, divisor] if divisor.keys() == {""} and divisor[""]:
            return {name: weight / divisor[""] for name, weight in scaled.items()}
    return None


def _terms(node: Node) -> tuple[Node, ...]:
    return node.operands if isinstance(node, Operation) and node.operator == "+" else (node,)


def _name_of(leaf: Variable | Call) -> str:
    return leaf.name if isinstance(leaf, Variable) else leaf.function


def _has_float(names: Sequence[str], parameters: Mapping[str, Parameter]) -> bool:
    """Whether any is a float without a step."""
    return any(math.isinf(parameters[name].size) for name in names)
