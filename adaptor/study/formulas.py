"""From the text of a formula, or the name of a percentile, to the statistic that it stands for."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from functools import lru_cache

from adaptor.core.configuration import Configuration
from adaptor.core.events import SECONDS_FIELD
from adaptor.errors import InputError
from adaptor.stats.estimation.statistic import Aggregate, Statistic
from adaptor.study.expressions import (
    COMPARISONS,
    LOGIC,
    Call,
    Constant,
    Node,
    Operation,
    UnknownNameError,
    Variable,
    evaluate,
    parse,
    walk,
)

PERCENTILE = r"p[0-9]+(?:\.[0-9]+)?"
_TOTALS = ("sum", "count", "seconds")
_GROWS = "Divide each sum, count or seconds by another, as in sum(x) / count()"


def quantile_of(name: str) -> float | None:
    """Returns 0.99 for "p99", or None for a name that is no percentile. Raises InputError for one out of range."""
    if not re.fullmatch(PERCENTILE, name):
        return None
    if not 0.0001 <= float(name[1:]) <= 99.9999:
        raise InputError(f"{name} is not a percentile above 0 and below 100. Write the 99.9th as p99.9")
    return round(float(name[1:]) / 100, 12)


def field_statistic(field: str, name: str) -> Statistic:
    """The "mean" of a field, or a percentile of it such as "p99"."""
    return Statistic(f"the {name} of {field}", (Aggregate(field, quantile_of(name)),))


def formula_statistic(text: str, parameters: Collection[str]) -> Statistic:
    """Raises InputError with a phrase that can follow the quoted formula."""
    return _compiled(text, tuple(parameters))


def recorded_statistic(text: str, parameters: Collection[str]) -> Statistic:
    """An item of `record`: a formula, or else the name of a field, which stands for its mean."""
    is_formula = text in parameters or re.search(r"[()*/+]", text)
    return formula_statistic(text, parameters) if is_formula else field_statistic(text, "mean")


def parameters_read(text: str, parameters: Collection[str]) -> list[str]:
    """The parameters that a valid formula uses as numbers."""
    nodes = list(walk(parse(text, parameters)))
    compared = [id(each) for node in nodes if _compares_names(node) for each in walk(node)]
    return [node.name for node in nodes if isinstance(node, Variable) and id(node) not in compared]


@lru_cache(maxsize=256)
def _compiled(text: str, parameters: tuple[str, ...]) -> Statistic:
    try:
        tree = parse(text, parameters)
    except UnknownNameError as error:
        advice = f"A field of the events needs an aggregate, as in mean({error.name}) or p99({error.name})"
        raise InputError(f"{error} {advice}") from None
    if _degree(tree):
        raise InputError(f"grows with the number of events, which differs between the arms. {_GROWS}")
    if not any(isinstance(node, Call | Variable) for node in walk(tree)):
        raise InputError("depends on no field and no parameter")
    calls = {node: _aggregate(node) for node in walk(tree) if isinstance(node, Call)}
    aggregates = tuple(dict.fromkeys(filter(None, calls.values())))
    if isinstance(tree, Call):
        return Statistic(text, aggregates)

    def formula(values: Sequence[float], configuration: Configuration) -> float:
        def value_of(node: Variable | Call) -> object:
            if isinstance(node, Variable):
                return configuration[node.name]
            # The number of events cancels, so every total can be taken per event.
            aggregate = calls[node]
            return values[aggregates.index(aggregate)] if aggregate and node.function != "count" else 1.0

        try:
            return float(evaluate(tree, value_of))
        except (TypeError, ValueError):  # A choice has a name where the formula needs a number.
            return math.nan

    return Statistic(text, aggregates, formula)


def _aggregate(call: Call) -> Aggregate | None:
    if call.function == "seconds":
        return Aggregate(SECONDS_FIELD)
    return Aggregate(call.field, quantile_of(call.function)) if call.field else None


def _compares_names(node: Node) -> bool:
    """As in `gc == "g1"`, which is 1 where it holds and 0 elsewhere."""
    if not (isinstance(node, Operation) and node.operator in ("==", "!=")):
        return False
    return any(isinstance(each, Constant) and isinstance(each.value, str) for each in node.operands)


def _degree(node: Node) -> float:
    """Returns d if the value grows as the number of events to the power d. Raises InputError if no d fits."""
    if isinstance(node, Constant) and isinstance(node.value, str):
        raise InputError(f'has the text "{node.value}" where it needs a number')
    if not isinstance(node, Operation):
        return float(isinstance(node, Call) and node.function in _TOTALS)
    if node.operator in COMPARISONS or node.operator in LOGIC:
        if any(isinstance(each, Call) for each in walk(node)):
            raise InputError("compares an aggregate, which has no confidence interval. Use a guardrail, or max()")
        return 0.0
    first, *others = degrees = [_degree(each) for each in node.operands]
    match node.operator, node.operands[-1]:
        case ("*", _):
            return sum(degrees)
        case ("/", _):
            return first - others[0]
        case ("sqrt", _):
            return first / 2
        case ("**", Constant(value=float(power))):
            return first * power
    if len(set(degrees)) > 1 or (first and node.operator in ("**", "log", "exp")):
        raise InputError(f"mixes a total, which grows with the number of events, with a value that does not. {_GROWS}")
    return first
