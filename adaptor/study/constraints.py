"""Linear constraints between parameters, such as `2 * a - b <= 10`."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import suggest
from adaptor.errors import InputError
from adaptor.study.parameters import Parameter

ROUNDING = 1e-12
"""The tolerance, relative to the terms' size, so that 0.1 + 0.2 <= 0.3 holds."""
_COMPARISON = re.compile(r"<=|>=|==|<|>")
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_FORM = 'Write sums of terms such as 3, a, 2 * a or a / 4, as in "2 * a - b <= 10"'


@dataclass(frozen=True, slots=True)
class Constraint:
    """The sum of each weight times its parameter is below, at most, or equal to the bound."""

    text: str
    weights: dict[str, float]
    comparison: str
    bound: float

    def holds(self, values: Mapping[str, Any]) -> Any:
        """Evaluates one configuration, or elementwise an array of values for each parameter."""
        terms = [weight * values[name] for name, weight in self.weights.items()]
        excess, slack = sum(terms) - self.bound, ROUNDING * sum(map(abs, terms))
        if self.comparison == "==":
            return abs(excess) <= slack
        return excess < -slack if self.comparison == "<" else excess <= slack

    def forms_equality_with(self, other: Constraint) -> bool:
        """Whether the two constraints together form an equality, as a <= 1 and a >= 1 do."""
        first = next(iter(self.weights))
        ratio = other.weights.get(first, 0.0) / self.weights[first]
        same = [
            math.isclose(other.weights.get(name, 0.0), ratio * self.weights.get(name, 0.0))
            for name in self.weights | other.weights
        ]
        return ratio < 0 and all(same) and math.isclose(other.bound, ratio * self.bound)

    def breach(self, configuration: Configuration) -> str:
        values = ", ".join(f"{name} = {configuration[name]}" for name in self.weights)
        return f'breaks the constraint "{self.text}", with {values}'


def parse(text: str, parameters: Mapping[str, Parameter]) -> Constraint:
    sides = _sides(text, parameters)
    comparisons = [tokens.pop() for tokens in sides[:-1]]
    if len(comparisons) != 1:
        raise InputError("needs exactly one of <=, >=, <, > and ==; write a range as two constraints")
    (comparison,), (left, right) = comparisons, (_sum(tokens, parameters) for tokens in sides)
    if ">" in comparison:
        left, right = right, left
    weights = {name: left.get(name, 0.0) - right.get(name, 0.0) for name in left | right}
    bound = -weights.pop("", 0.0)
    weights = {name: weight for name, weight in weights.items() if weight}
    if not all(map(math.isfinite, [bound, *weights.values()])):
        raise InputError("has a number that is too large")
    if not weights:
        raise InputError("depends on no parameter; remove it")
    if comparison == "==" and any(parameters[name].type == "float" for name in weights):
        raise InputError("== cannot bind a float parameter; use <= or >=, or let the system work out one of the values")
    return Constraint(text, weights, comparison.replace(">", "<"), bound)


def _sides(text: str, parameters: Mapping[str, Parameter]) -> list[list[str]]:
    """Returns the tokens of each side. Every side but the last ends with its comparison operator."""
    if "!=" in text:
        raise InputError("has !=, which is not supported; use <, >, <=, >= or ==")
    # Match the longest name first, so that a name such as max-size is not read as a subtraction.
    names = "|".join(map(re.escape, sorted(parameters, key=len, reverse=True)))
    sides: list[list[str]] = [[]]
    for token in re.findall(rf"(?:{names})(?![\w.])|{_NUMBER}|{_COMPARISON.pattern}|\w[\w.]*|\S", text):
        if token == "=":
            raise InputError("has a single =; write <=, >= or ==")
        sides[-1].append(token)
        if _COMPARISON.fullmatch(token):
            sides.append([])
    return sides


def _sum(tokens: list[str], parameters: Mapping[str, Parameter]) -> dict[str, float]:
    """Parses one side into each parameter's weight, with the constant term under the empty name."""
    weights: dict[str, float] = {}
    name, weight, operator = "", 1.0, "*"
    for token in [*tokens, None]:
        if not operator and token in ("+", "-", None):
            weights[name] = weights.get(name, 0.0) + weight
            name, weight, operator = "", -1.0 if token == "-" else 1.0, "*"
        elif token is None:
            raise InputError(f"has a side that is empty or unfinished. {_FORM}")
        elif not operator and token in ("*", "/"):
            operator = token
        elif operator and token in ("+", "-"):
            weight *= -1 if token == "-" else 1
        elif operator and re.fullmatch(_NUMBER, token):
            if operator == "/" and not float(token):
                raise InputError("divides by zero")
            weight, operator = weight / float(token) if operator == "/" else weight * float(token), ""
        elif operator and token in parameters:
            if name or operator == "/":
                raise InputError(f"is not linear in {token}. {_FORM}")
            if not parameters[token].ordered:
                raise InputError(f"{token} has names for values, and a constraint needs numbers")
            name, operator = token, ""
        elif operator and re.match(r"\w", token):
            raise InputError(f"unknown parameter '{token}'. {suggest(token, parameters)}")
        else:
            raise InputError(f"has '{token}' where it cannot stand. {_FORM}")
    return weights
