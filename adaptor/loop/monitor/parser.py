"""Parses raw events into columns of numbers, and gives each event that cannot be scored its reason."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Floats, Integers
from adaptor.core.configuration import Situation, Value
from adaptor.core.events import INVALID_FIELD, Events, field_of
from adaptor.core.field_names import event_id_fields, user_fields
from adaptor.stats.dependence import NO_USER
from adaptor.stats.estimation.distribution import Column, is_present, shares_above
from adaptor.stats.estimation.histogram import Histogram
from adaptor.stats.estimation.statistic import Key as ColumnKey
from adaptor.stats.estimation.statistic import Observations
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail
from adaptor.study.situations import Key, hashable_key

TESTED, PLAIN, FIRST_COST = 0, 1, 2
UNKNOWN = -1
# The squares of anything larger would overflow, and turn every statistic into NaN.
LARGEST_VALUE = 1e100
MAX_REASON_CHARACTERS = 500

_NUMBERS = {int, float, bool}


@dataclass(frozen=True, slots=True)
class ParsedEvents:
    tags: list[str]
    values: Floats
    """One row each for the objective on the tested scale, the objective on its own scale, and every guardrail's cost.

    A percentile or a formula has no value in a single event. Its rows then hold its first field that is a number, or 0,
    and are NaN where any of its fields is unusable.
    """
    situations: Integers
    neighbours: Integers
    """For an event near the edge of a range, the situation on the other side of it.

    For any other, its own situation.
    """
    users: Integers
    valid: NDArray[np.bool_]
    rejections: list[str | None]
    observations: Observations
    """The fields that statistics other than a plain mean read. A rate's column has its guardrail's index as its key."""

    def __len__(self) -> int:
        return len(self.tags)

    def __getitem__(self, part: slice) -> ParsedEvents:
        whose = self.situations[part], self.neighbours[part], self.users[part]
        rest = self.valid[part], self.rejections[part], self.observations[part]
        return ParsedEvents(self.tags[part], self.values[:, part], *whose, *rest)

    @property
    def measured(self) -> NDArray[np.bool_]:
        """The events whose objective is a usable number, whatever else is wrong with them."""
        return np.asarray(np.abs(self.values[PLAIN]) <= LARGEST_VALUE)


class EventParser:
    def __init__(self, study: Study) -> None:
        self.study = study
        self._objective_fields = [] if study.objective.is_mean else list(map(str, study.statistic.fields))
        self._recorded_fields = [str(field) for each in study.recorded.values() for field in each.fields]
        self._codes: dict[Key, int] = {}
        self.situations: list[Situation] = []
        """The situations seen so far, indexed by their codes."""

    def code_of(self, situation: Situation) -> int:
        code = self._codes.setdefault(hashable_key(situation), len(self._codes))
        if code == len(self.situations):
            self.situations.append(situation)
        return code

    def read(self, events: Events) -> ParsedEvents:
        records, rejections = events.decoded.records, list(events.decoded.faults)
        if any(declared := field_of(records, INVALID_FIELD)):
            reasons = (reason[:MAX_REASON_CHARACTERS] if type(reason) is str else "" for reason in declared)
            rejections = [reason or fault for reason, fault in zip(reasons, rejections, strict=True)]
        if not all(events.tags):
            _reject(np.array([not tag for tag in events.tags]), "it has no tag", rejections)
        values = np.empty((FIRST_COST + len(self.study.guardrails), len(events)))
        columns: dict[ColumnKey, Column] = {
            field: self._column(records, field, rejections) for field in self._objective_fields
        }
        values[TESTED], values[PLAIN] = self._objective(records, list(columns.values()), rejections)
        for index, guardrail in enumerate(self.study.guardrails):
            key = guardrail.column_key(index)
            if guardrail.statistic == "rate":
                column = _indicators(records, guardrail, rejections)
            else:
                column = columns[key] if key in columns else self._column(records, guardrail.metric, rejections)
            values[FIRST_COST + index] = costs_of(column, guardrail)
            if not guardrail.is_plain:
                columns[key] = column
        for field in self._recorded_fields:
            if field not in columns:  # An event without it is still scored.
                columns[field] = self._column(records, field, [None] * len(records))
        situations, neighbours = self._situations(records, rejections)
        valid = np.array([reason is None for reason in rejections], dtype=np.bool_)
        users, observations = _users(records, self.study.sampling.user), Observations(len(events), columns)
        return ParsedEvents(events.tags, values, situations, neighbours, users, valid, rejections, observations)

    def _objective(
        self, records: list[dict[str, Any]], columns: list[Column], rejections: list[str | None]
    ) -> tuple[Floats, Floats]:
        objective = self.study.objective
        if not objective.is_mean:
            plain = next((each for each in columns if each.dtype != object), np.zeros(len(records)))
            for column in columns:
                plain = np.where(is_present(column), plain, np.nan)
            if objective.metric and objective.transform == "log":
                _reject(plain < 0, f"{objective.metric} is below 0, which the log transform rules out", rejections)
            return plain, plain
        plain = _numbers(records, objective.label, rejections)
        if not objective.logs_events:
            return plain, plain
        _reject(plain <= 0, f"{objective.metric} is not above 0, as the log transform needs", rejections)
        return np.log(plain, out=plain.copy(), where=plain > 0), plain

    def _column(self, records: list[dict[str, Any]], field: str, rejections: list[str | None]) -> Column:
        if field in self.study.sampling.histograms:
            return _histograms(records, field, rejections)
        numbers = _numbers(records, field, rejections)
        return np.where(np.abs(numbers) <= LARGEST_VALUE, numbers, np.nan)

    def _situations(self, records: list[dict[str, Any]], rejections: list[str | None]) -> tuple[Integers, Integers]:
        variables = self.study.situation
        if not variables:
            return (np.full(len(records), self.code_of({})),) * 2
        fields = [(variable, field_of(records, name)) for name, variable in variables.items()]
        rows = list(zip(*(map(variable.level, column) for variable, column in fields), strict=True))
        situations = self._coded(rows)
        for index in np.flatnonzero(situations == UNKNOWN).tolist():
            name = list(variables)[rows[index].index(None)]
            rejections[index] = rejections[index] or f"the situation variable {name} is missing or unusable"
        if not any(variable.edges for variable in variables.values()):
            return situations, situations
        across = zip(*(map(variable.level_across_edge, column) for variable, column in fields), strict=True)
        return situations, self._coded(list(across))

    def _coded(self, rows: list[tuple[Any, ...]]) -> Integers:
        codes = {
            row: UNKNOWN if None in row else self.code_of(dict(zip(self.study.situation, row, strict=True)))
            for row in dict.fromkeys(rows)
        }
        return np.array([codes[row] for row in rows], dtype=np.int64)


def _users(records: list[dict[str, Any]], field: str | None) -> Integers:
    """An event that names no user is grouped by its own id, so that it counts once however often it is delivered."""
    keys = set[str]().union(*records)
    names = field_of(records, field) if field else [None] * len(records)
    for key in (*([] if field else user_fields(keys)), *event_id_fields(keys)):
        if None in names:
            names = [record.get(key) if name is None else name for name, record in zip(names, records, strict=True)]
    if names.count(None) == len(names):
        return np.full(len(names), NO_USER)
    return np.array([NO_USER if name is None else 1 + crc32(ascii(name).encode()) for name in names], dtype=np.int64)


def _numbers(records: list[dict[str, Any]], metric: str, rejections: list[str | None]) -> Floats:
    fields = field_of(records, metric)
    if not set(map(type, fields)) <= _NUMBERS:
        _reject(np.array([field is None for field in fields]), f"{metric} is missing", rejections)
        _reject(np.array([type(field) not in _NUMBERS for field in fields]), f"{metric} is not a number", rejections)
        fields = [field if type(field) in _NUMBERS else math.nan for field in fields]
    try:
        numbers = np.array(fields, dtype=np.float64)
    except OverflowError:
        numbers = np.array([max(min(field, 1e300), -1e300) for field in fields], dtype=np.float64)
    if not (np.abs(numbers) <= LARGEST_VALUE).all():
        _reject(~np.isfinite(numbers), f"{metric} is not finite", rejections)
        _reject(np.abs(numbers) > LARGEST_VALUE, f"{metric} is larger than {LARGEST_VALUE:g}", rejections)
    return numbers


def _histograms(records: list[dict[str, Any]], metric: str, rejections: list[str | None]) -> Column:
    column = np.full(len(records), None, dtype=object)
    for index, field in enumerate(field_of(records, metric)):
        try:
            column[index] = Histogram.parse(field)
        except ValueError as error:
            rejections[index] = rejections[index] or f"{metric} {'is missing' if field is None else error}"
    return column


def costs_of(column: Column, guardrail: Guardrail) -> Floats:
    """Returns each event's value of the guardrail's `Cost`, or NaN where it cannot be read."""
    if guardrail.bound is None:
        return np.full(len(column), np.nan)
    if guardrail.quantile is not None:
        column = shares_above(column, guardrail.bound, inclusive=guardrail.sign < 0)
    return guardrail.as_costs(column)


def _indicators(records: list[dict[str, Any]], guardrail: Guardrail, rejections: list[str | None]) -> Floats:
    """Returns 1 for each event that the guardrail's rate counts, 0 for any other, and NaN where it cannot be read."""
    metric = guardrail.metric
    if guardrail.equals is not None:
        fields = field_of(records, metric, absent=...)
        missing = np.array([field is ... for field in fields], dtype=np.bool_)
        _reject(missing, f"{metric} is missing", rejections)
        spellings = spellings_of(guardrail.equals)
        return np.where(missing, np.nan, [field in spellings for field in fields])
    numbers = _numbers(records, metric, rejections)
    if guardrail.above is not None:
        return np.where(np.isnan(numbers), np.nan, numbers > guardrail.above)
    if guardrail.below is not None:
        return np.where(np.isnan(numbers), np.nan, numbers < guardrail.below)
    other = (numbers != 0) & (numbers != 1)
    reason = f'{metric} is not true, false, 0 or 1; its guardrail needs above, equals or statistic = "mean"'
    _reject(other, reason, rejections)
    return np.where(other, np.nan, numbers)


def spellings_of(value: Value) -> tuple[object, ...]:
    """Returns the value and its JSON text, so that a guardrail on the status 500 also counts "500" in quotes."""
    if not isinstance(value, str):
        return value, json.dumps(value)
    try:
        return value, json.loads(value)
    except ValueError:
        return (value,)


def _reject(wrong: NDArray[np.bool_], reason: str, rejections: list[str | None]) -> None:
    for index in np.flatnonzero(wrong).tolist():
        rejections[index] = rejections[index] or reason
