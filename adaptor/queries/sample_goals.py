"""What a sample of events says about a study's objective, guardrails and recorded metrics, for `adaptor check`."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from adaptor.core.formatting import counted
from adaptor.loop.monitor.parser import FIRST_COST, TESTED, ParsedEvents
from adaptor.stats.dependence import residuals, user_design_effect
from adaptor.stats.estimation.distribution import distribution_of
from adaptor.stats.estimation.statistic import MIN_TAIL, Aggregate, Observations, Statistic
from adaptor.study import Study
from adaptor.study.formulas import field_statistic
from adaptor.study.goals import events_needed

MIN_EVENTS_FOR_SPREAD = 10


def spread_of(study: Study, batch: ParsedEvents) -> float | None:
    """An event's standard deviation on the tested scale; for a percentile or a formula, that of its pseudo-value."""
    if batch.valid.sum() < MIN_EVENTS_FOR_SPREAD:
        return None
    if study.objective.is_mean:
        values = batch.values[TESTED, batch.valid]
    else:
        observations, log = batch.observations[batch.valid], study.objective.transform == "log"
        values = study.statistic.pseudo_values(observations, study.baseline, log)
        if study.statistic.shortage(observations) or np.isnan(values).any():
            return None
    centred = residuals(values, np.zeros(len(values), dtype=np.bool_))
    return float(centred.std(ddof=1)) * math.sqrt(user_design_effect(centred, batch.users[batch.valid]))


def goal_findings(study: Study, batch: ParsedEvents) -> list[str]:
    return [
        *_percentile_needs(study),
        *_objective(study, batch),
        *_guardrails(study, batch),
        *_recorded(study, batch),
    ]


def _percentile_needs(study: Study) -> Iterator[str]:
    """`Study.cautions` has the warning and the fix where the events are too few."""
    relative = (field_statistic(each.metric, each.statistic) for each in study.guardrails if each.worse_by)
    statistics = {each.name: each for each in (study.statistic, *relative)}.values()
    samples = study.max_confirmation_samples
    for statistic in statistics if study.promotion.enabled else ():
        if all(each.quantile is None for each in statistic.aggregates):
            continue
        test, why = f"A test of {statistic.name} needs", f"so that {MIN_TAIL} lie beyond the percentile"
        if (needed := events_needed(study, statistic)) < statistic.needed:
            yield f"{test} {statistic.needed:,} observations in each arm's {samples:,} histograms together, {why}."
        elif needed <= samples:
            yield f"{test} {needed:,} events of each arm, {why}. The confirmation has {samples:,}."
        elif study.confirmation_seconds:
            yield (
                f"{test} {needed:,} events of each arm, {why}. The confirmation has only {samples:,}, unless its "
                "min_seconds bring more."
            )


def _objective(study: Study, batch: ParsedEvents) -> Iterator[str]:
    statistic, observations = study.statistic, batch.observations[batch.valid]
    if study.objective.is_mean or not len(observations):
        return
    value, where = _value(study, statistic, observations), f"In {counted(len(observations), 'sampled event')}"
    if math.isnan(value):
        yield f"Warning: {statistic.name} is undefined on the sample, as at a division by 0, so nothing is scored."
    elif value <= 0 and study.objective.transform == "log":
        yield f'Warning: {statistic.name} is {value:.4g} on the sample, and has no logarithm. Use transform = "none".'
    else:
        yield f"{where}, {statistic.name} is {value:.4g}."
    for each in statistic.aggregates:
        alone = Statistic(statistic.name, (each,))
        # Too few events are the sample's fault, but a missing bucket is the system's.
        if each.quantile and _observed(each, observations) >= each.needed and (why := alone.shortage(observations)):
            yield f"Warning: {why}."


def _guardrails(study: Study, batch: ParsedEvents) -> Iterator[str]:
    for index, guardrail in enumerate(study.guardrails):
        key = guardrail.column_key(index)
        column = batch.values[FIRST_COST + index] if guardrail.is_plain else batch.observations.columns[key]
        statistic = Statistic(guardrail.label, (Aggregate(key, guardrail.quantile),))
        value = _value(study, statistic, Observations(len(column), {key: column}))
        finding = f"The {guardrail.label} must be {guardrail.requirement}."
        if not math.isnan(value):
            is_beyond = guardrail.bound is not None and guardrail.sign * (value - guardrail.bound) > 0
            finding += f" In the sample it is {guardrail.show(value)}{', which already breaks that' * is_beyond}."
        yield finding


def _recorded(study: Study, batch: ParsedEvents) -> Iterator[str]:
    observations = batch.observations[batch.valid]
    for text, statistic in study.recorded.items() if len(observations) else ():
        unusable = (Statistic(text, (each,)) for each in statistic.aggregates)
        if missing := next((each.fields[0] for each in unusable if not each.usable(observations).any()), None):
            yield f'Warning: no sampled event has a usable {missing}, so "{text}" would not be recorded.'
        elif math.isnan(_value(study, statistic, observations)):
            yield f'Warning: "{text}" is undefined on the sample, so it would not be recorded.'


def _value(study: Study, statistic: Statistic, observations: Observations) -> float:
    """NaN without a usable event, and where the statistic is undefined."""
    summary = statistic.summary(observations[statistic.usable(observations)], study.baseline)
    return summary.mean if summary.count else math.nan


def _observed(aggregate: Aggregate, observations: Observations) -> float:
    return distribution_of(observations.columns[aggregate.field]).observations
