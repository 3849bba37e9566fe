"""What the objective, the guardrails and the recorded metrics need of a study's other tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

from adaptor.core.capabilities import Capabilities
from adaptor.core.events import SECONDS_FIELD
from adaptor.core.field_names import higher_is_better
from adaptor.errors import InputError
from adaptor.stats.estimation.statistic import MIN_TAIL, Statistic
from adaptor.study.base import given_keys, table_of, with_default
from adaptor.study.formulas import field_statistic, formula_statistic, parameters_read, recorded_statistic
from adaptor.study.tables import GUARDRAIL_ROOM, StudyTables

HOLDBACK = 0.05
BLOCKS, SLOW_BLOCKS = 10, 5


def with_goal_defaults(data: Mapping[str, Any], target: Capabilities) -> Mapping[str, Any]:
    """Takes a study's tables, which may be invalid, and fills in the defaults that depend on its goals."""
    objective = given_keys(data.get("objective"))
    if target.histograms:
        data = with_default(data, "sampling", histograms=target.histograms)
    if _reads_seconds(objective.get("formula"), table_of(data, "parameters")):
        data = with_default(data, "rollout", steps=[1.0])
    guardrails = data.get("guardrails")
    if not isinstance(guardrails, list | tuple) or not any(given_keys(each).get("worse_by") for each in guardrails):
        return data
    data = {**data, "guardrails": [_with_direction(each, objective) for each in guardrails]}
    if table_of(data, "rollout").get("steps") not in ([1], (1,)):
        return with_default(data, "rollout", holdback=HOLDBACK)
    # Nobody is harmed on a test bed, so only the confirmation needs a control beside the candidate.
    blocks = 0 if target.is_live is False else SLOW_BLOCKS if target.switch_seconds else BLOCKS
    return with_default(data, "rollout", blocks=blocks)


def check_goals(study: StudyTables) -> None:
    """Raises ValueError, with the key at the start of its message."""
    texts = {"objective.formula": study.objective.formula or ""}
    texts |= {f"record[{index}]": text for index, text in enumerate(study.record)}
    for key, text in texts.items():
        try:
            if text:
                _check_formula(study, text, is_recorded=key.startswith("record"))
        except InputError as error:
            raise ValueError(f'{key}: "{text[:200]}": {error}') from None
    statistics = [study.statistic, *study.recorded.values()]
    averaged = [each.field for statistic in statistics for each in statistic.aggregates if each.quantile is None]
    for field in (*averaged, *(each.metric for each in study.guardrails if each.quantile is None)):
        if field in study.sampling.histograms:
            raise ValueError(f"'{field}' is a histogram, which gives only percentiles, such as p99")
    if study.reads_seconds and (study.parallel.workers or 1) > 1:
        raise ValueError(
            "parallel: a formula with seconds needs the clock to itself, so trials cannot run side by side"
        )
    if study.reads_seconds and study.rollout.splits_traffic:
        raise ValueError(
            "rollout.steps: a formula with seconds needs steps = [1.0], since an arm's events a second would only "
            "show its share of the traffic"
        )
    if study.has_relative_guardrail and study.rollout.splits_traffic and study.rollout.steps[-1] == 1:
        raise ValueError("rollout.steps: worse_by needs a control at every step. End them below 1, or use [1.0]")
    if study.sampling.is_adaptive and study.rollout.blocks:
        raise ValueError('rollout.blocks needs a number of sampling.samples, not "adaptive"')


def goal_cautions(study: StudyTables) -> Iterator[str]:
    """Warnings about goals that are valid, but that the study cannot show, or may read otherwise than was meant."""
    samples, decides = study.confirmation_samples, study.promotion.enabled and not study.confirmation_seconds
    for statistic in _compared(study):
        if decides and (needed := events_needed(study, statistic)) > study.max_confirmation_samples:
            yield (
                f"A test of {statistic.name} needs {needed:,} events of each arm, so that {MIN_TAIL} lie beyond the "
                f"percentile. A confirmation of {study.max_confirmation_samples:,} will be inconclusive. Set "
                f"promotion.samples to at least {needed:,}."
            )
    needed = events_needed(study, study.statistic)
    size = largest_useful_minimum(study) if study.allocates_events else study.sampling.max_samples
    if needed > max(size, 2) and not study.sampling.min_seconds:
        yield (
            f"A trial of {size:,} events says little about {study.statistic.name}, so the search "
            f"may choose badly. Set sampling.samples to at least {needed:,}."
        )
    for guardrail in study.guardrails:
        if decides and (fewest := study.events_to_show(guardrail)) > samples:
            yield (
                f"A confirmation of {samples:,} events cannot show that the {guardrail.label} is within its limit, "
                f"and a promotion needs that. Even without a bad event it takes {fewest:,}, so set "
                f"promotion.samples to about {GUARDRAIL_ROOM * fewest:,}."
            )
        if (guardrail.bound, guardrail.goal) == (None, None) and (
            guardrail.sign < 0 or not guardrail.is_direction_known
        ):
            yield (
                f"A {'higher' if guardrail.sign < 0 else 'lower'} {guardrail.label} is taken to be better, so it must "
                f'be {guardrail.requirement}. To be sure, give its guardrail goal = "maximize" or "minimize".'
            )
    objective = study.objective
    if "goal" not in objective.model_fields_set and higher_is_better(objective.metric or ""):
        yield (
            f"The objective has no goal, so {objective.metric} is minimised. "
            'If higher is better, add goal = "maximize".'
        )
    if study.rollout.holdback and not (study.watch or study.has_relative_guardrail):
        yield "rollout.holdback has no effect without watch = true."


def events_needed(study: StudyTables, statistic: Statistic) -> int:
    """The fewest events of each arm for a test. How many observations a histogram will hold is not known."""
    return max((each.needed for each in statistic.aggregates if each.field not in study.sampling.histograms), default=2)


def events_for_tests(study: StudyTables) -> int:
    """The fewest events of each arm with which the objective and every relative guardrail can be tested."""
    return max(events_needed(study, each) for each in _compared(study))


def largest_useful_minimum(study: StudyTables) -> float:
    """Caps what the goals may demand of each trial, where events are expensive and the study has set no number."""
    return (study.search.events is None and study.source_costs.default_samples) or math.inf


def _compared(study: StudyTables) -> list[Statistic]:
    relative = (each for each in study.guardrails if each.worse_by and each.quantile)
    return [study.statistic, *(field_statistic(each.metric, each.statistic) for each in relative)]


def _check_formula(study: StudyTables, text: str, is_recorded: bool) -> None:
    statistic = (recorded_statistic if is_recorded else formula_statistic)(text, study.parameters)
    for name in parameters_read(text, study.parameters) if statistic.formula else ():
        if not study.parameters[name].ordered:
            example = f'({name} == "{study.parameters[name].baseline}")'
            raise InputError(f"{name} has names for values. To use it as a number, write {example}, which is 1 or 0")


def _reads_seconds(formula: object, parameters: Mapping[str, Any]) -> bool:
    try:
        return (
            isinstance(formula, str) and SECONDS_FIELD in formula_statistic(formula, list(map(str, parameters))).fields
        )
    except InputError:
        return False


def _with_direction(guardrail: object, objective: Mapping[str, Any]) -> object:
    """A relative guardrail on the objective's own metric has the objective's goal."""
    keys = given_keys(guardrail)
    says_more = keys.keys() & {"goal", "limit", "at_least", "above", "below", "equals"}
    if says_more or not keys.get("metric") or keys["metric"] != objective.get("metric"):
        return guardrail
    return {**keys, "goal": "maximize" if objective.get("goal") == "maximize" else "minimize"}
