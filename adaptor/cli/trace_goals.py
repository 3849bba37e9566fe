"""The objective and the guardrails that the flags of `analyze` and `compare` state, validated as a study's are."""

from __future__ import annotations

import json
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from adaptor.cli.options import names_in
from adaptor.core.capabilities import Capabilities
from adaptor.errors import InputError
from adaptor.study.goals import with_goal_defaults
from adaptor.study.guardrail import Guardrail
from adaptor.study.objective import Objective

_EXAMPLE = "metric=latency_ms,statistic=p95,worse_by=0.1"
_TRIALS_ONLY = ("rule", "tolerance")


def objective_from(metric: str | None, statistic: str, formula: str | None, goal: str, log: bool) -> Objective:
    if formula is not None and metric is not None:
        raise InputError("--formula stands instead of --objective. Remove one of them.")
    if formula is not None and statistic != "mean":
        raise InputError("A formula stands instead of --statistic. Write a percentile in it, as in p99(latency).")
    if not (metric or formula):
        raise InputError("--formula cannot be empty." if metric is None else "A column's name cannot be empty.")
    keys = {"metric": metric, "statistic": statistic, "formula": formula, "goal": goal}
    try:
        return Objective.model_validate({**keys, "transform": "log" if log else "none"})
    except ValidationError as error:
        raise InputError(f"--{_first_finding(error)}") from None
    except InputError as error:
        raise InputError(f"--statistic: {error}.") from None


def guardrail_from(text: str, objective: Objective, alpha: float) -> Guardrail:
    """Parses `key=value,...`. The metric is the objective's and the level is `alpha`, unless the text has its own."""
    where, keys = f"--guardrail '{text[:200]}'", dict[str, Any]()
    for item in names_in(text):
        key, _, value = (part.strip() for part in item.partition("="))
        if not value:
            raise InputError(f"{where}: '{item[:60]}' is not key=value. Write it as in '{_EXAMPLE}'.")
        if key in keys:
            raise InputError(f"{where}: {key} is given twice. For another guardrail, repeat --guardrail.")
        if key in _TRIALS_ONLY:
            raise InputError(f"{where}: {key} is only for a study's trials. Remove it.")
        keys[key] = _literal(value) if key == "equals" else value
    if not (objective.metric or "metric" in keys):
        raise InputError(f"{where}: metric is missing. Write it as in '{_EXAMPLE}'.")
    tables = {"objective": objective, "guardrails": [{"metric": objective.metric, "alpha": alpha, **keys}]}
    try:
        return Guardrail.model_validate(with_goal_defaults(tables, Capabilities())["guardrails"][0])
    except ValidationError as error:
        raise InputError(f"{where}: {_first_finding(error)}") from None
    except InputError as error:
        raise InputError(f"{where}: {error}.") from None


def _first_finding(error: ValidationError) -> str:
    """As in "alpha: should be less than 0.5."."""
    finding = error.errors()[0]
    key = "".join(f"{key}: " for key in finding["loc"][:1])
    cause = finding["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return f"{key}{cause}{'' if cause.endswith(('.', '?')) else '.'}"


def _literal(text: str) -> object:
    """A number, true or false, or else the text itself."""
    with suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(text, parse_constant=str), int | float | str):
            return value
    return text
