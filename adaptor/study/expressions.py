"""The parser and evaluator of formulas and constraints. It knows only the operators and functions listed here."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from adaptor.core.formatting import suggest
from adaptor.errors import InputError

MAX_CHARACTERS = 4000
MAX_DEPTH = 40

FUNCTIONS: dict[str, Any] = {
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "min": np.minimum,
    "max": np.maximum,
}
COMPARISONS: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC: dict[str, Any] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "negative": np.negative,
    "*": np.multiply,
    "/": np.true_divide,
    "**": np.float_power,
}
_OPERATORS = FUNCTIONS | COMPARISONS | LOGIC | _ARITHMETIC
_PRECEDENCE = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "**": 8}
_NOT, _SIGN = 3, 7
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_QUOTED = r"\"[^\"]*\"|'[^']*'"
_AGGREGATE = r"(?:sum|mean|count|seconds|p[0-9]+(?:\.[0-9]+)?)"
_FIELD = rf"{_QUOTED}|[^()]*"


@dataclass(frozen=True, slots=True)
class Constant:
    value: float | bool | str


@dataclass(frozen=True, slots=True)
class Variable:
    """A parameter."""

    name: str


@dataclass(frozen=True, slots=True)
class Call:
    """An aggregate of the events, such as `p99(latency_ms)`. `count` and `seconds` need no field."""

    function: str
    field: str = ""


@dataclass(frozen=True, slots=True)
class Operation:
    """A sum is one operation on all of its terms, and `a - b` is the sum of `a` and the negative of `b`."""

    operator: str
    operands: tuple[Node, ...]


Node = Constant | Variable | Call | Operation


def parse(text: str, parameters: Collection[str]) -> Node:
    """Returns the expression's tree. Raises InputError with a phrase that can follow the quoted text."""
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"is longer than {MAX_CHARACTERS:,} characters")
    parser = _Parser(text, parameters)
    node = parser.expression(0, 0)
    parser.expect("")
    return node


def evaluate(node: Node, value_of: Callable[[Variable | Call], Any]) -> Any:
    """Works elementwise if `value_of` returns arrays. An undefined result, such as 1 / 0, is infinite or NaN."""
    if isinstance(node, Constant):
        return node.value
    if not isinstance(node, Operation):
        return value_of(node)
    operands, operator = [evaluate(each, value_of) for each in node.operands], _OPERATORS[node.operator]
    if node.operator not in COMPARISONS:
        operands = [np.asarray(each, dtype=np.float64) for each in operands]
    with np.errstate(all="ignore"):
        return operator(operands[0]) if len(operands) == 1 else reduce(operator, operands)


def walk(node: Node) -> Iterator[Node]:
    """Yields the node and all nodes below it, from left to right."""
    yield node
    for operand in node.operands if isinstance(node, Operation) else ():
        yield from walk(operand)


class _Parser:
    """Precedence climbing."""

    def __init__(self, text: str, parameters: Collection[str]) -> None:
        # Match the longest name first, so that a name such as max-size is not read as a subtraction.
        names = "|".join(map(re.escape, sorted(parameters, key=len, reverse=True))) or "(?!)"
        call = rf"{_AGGREGATE}\s*\(\s*(?:{_FIELD})\s*\)"
        pattern = rf"{call}|(?:{names})(?![\w.])|{_NUMBER}|{_QUOTED}|[<>=!]=|\*\*|\w[\w.]*|\S"
        self._tokens: list[str] = ["", *reversed(re.findall(pattern, text))]
        self._parameters = parameters

    def expression(self, tighter_than: int, depth: int) -> Node:
        node = self._operand(depth)
        while _PRECEDENCE.get(operator := self._tokens[-1], 0) > tighter_than:
            self._tokens.pop()
            right = self.expression(_SIGN if operator == "**" else _PRECEDENCE[operator], depth + 1)
            if operator in COMPARISONS and self._tokens[-1] in COMPARISONS:
                raise InputError("compares twice in a row; write a range as a <= b and b <= c")
            if operator == "-":
                operator, right = "+", Operation("negative", (right,))
            if isinstance(node, Operation) and node.operator == operator and operator in ("+", "and", "or"):
                node = Operation(operator, (*node.operands, right))
            else:
                node, depth = Operation(operator, (node, right)), _checked(depth + 1)
        return node

    def expect(self, wanted: str) -> None:
        if (token := self._tokens.pop()) != wanted:
            raise _misplaced(token)

    def _operand(self, depth: int) -> Node:
        token, depth = self._tokens.pop(), _checked(depth)
        if token in FUNCTIONS and self._tokens[-1] == "(":
            return self._function(token, depth)
        if token in self._parameters:
            return Variable(token)
        if token in ("+", "-", "not"):
            operand = self.expression(_NOT if token == "not" else _SIGN, depth + 1)
            return operand if token == "+" else Operation("negative" if token == "-" else token, (operand,))
        if token == "(":
            node = self.expression(0, depth + 1)
            self.expect(")")
            return node
        if token in ("count", "seconds") and self._tokens[-1] != "(":
            return Call(token)
        if call := re.fullmatch(rf"({_AGGREGATE})\s*\(\s*({_FIELD})\s*\)", token):
            return Call(call[1], _field(call[1], call[2].strip()))
        return self._constant(token)

    def _function(self, name: str, depth: int) -> Node:
        operands: list[Node] = []
        while self._tokens[-1] == ("," if operands else "("):
            self._tokens.pop()
            operands.append(self.expression(0, depth + 1))
        self.expect(")")
        if (len(operands) > 1) != (name in ("min", "max")):
            raise InputError(f"{name}() takes {'one argument' if len(operands) > 1 else 'two or more arguments'}")
        return Operation(name, tuple(operands))

    def _constant(self, token: str) -> Constant:
        if re.fullmatch(_NUMBER, token):
            if not math.isfinite(float(token)):
                raise InputError("has a number that is too large")
            return Constant(float(token))
        if re.fullmatch(_QUOTED, token):
            return Constant(token[1:-1])
        if token in ("true", "false"):
            return Constant(token == "true")
        if not re.match(r"\w", token) or token in LOGIC:
            raise _misplaced(token)
        if self._tokens[-1] != "(":
            known = f" {suggest(token, self._parameters)}" if self._parameters else ""
            raise UnknownNameError(token, f"unknown parameter '{token}'.{known}")
        if re.fullmatch(_AGGREGATE, token):
            raise InputError(f"{token}() takes the name of one field, and needs its closing bracket")
        raise InputError(f"unknown function '{token}'. {suggest(token, ['sum', 'mean', 'count', 'p99', *FUNCTIONS])}")


class UnknownNameError(InputError):
    """The caller may know what else the name could mean, such as a field or a choice without its quotes."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


def _field(function: str, text: str) -> str:
    if re.fullmatch(_QUOTED, text):
        text = text[1:-1]
    elif re.search(r"[*/+,<>=]|\s-|-\s", text):
        raise InputError(f"{function}() takes the name of one field. Put a name such as '{text}' in quotes")
    if function == "seconds" and text:
        raise InputError("seconds takes no argument")
    if function not in ("count", "seconds") and not text:
        raise InputError(f"{function}() needs the name of a field")
    return text


def _checked(depth: int) -> int:
    if depth > MAX_DEPTH:
        raise InputError(f"is nested more than {MAX_DEPTH} levels deep")
    return depth


def _misplaced(token: str) -> InputError:
    if token == "=":
        return InputError("has a single =; write <=, >= or ==")
    if token in ("|", "&", "!"):
        return InputError(f"has {token}; write the words or, and, and not")
    if token == "^":
        return InputError("has ^; write a power as **")
    return InputError(f"has '{token}' where it cannot stand" if token else "is empty or unfinished")
