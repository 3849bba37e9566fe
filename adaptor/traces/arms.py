"""Reading the two arms of a comparison from a trace."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.configuration import Configuration, Value
from adaptor.core.formatting import counted, suggest
from adaptor.errors import InputError
from adaptor.stats.anova.cell_table import MAX_MAGNITUDE
from adaptor.stats.estimation.distribution import is_present
from adaptor.stats.estimation.statistic import Observations, Statistic
from adaptor.stats.inference.attrition import Attrition
from adaptor.stats.inference.two_arms import TwoArms
from adaptor.study.guardrail import Guardrail
from adaptor.study.objective import Objective
from adaptor.traces.arm_reader import WIDE_METRIC, ArmReader
from adaptor.traces.cells import left_out_notes, no_usable_row, too_many_levels
from adaptor.traces.escaping import text_of
from adaptor.traces.fields import compiled, joined, usable_rows
from adaptor.traces.levels import as_labels, check_spellings, level, levels_of
from adaptor.traces.limits import MAX_SITUATIONS
from adaptor.traces.numerals import Notation
from adaptor.traces.reader import Trace
from adaptor.traces.row_labels import label_rows
from adaptor.traces.spellings import ALL_TRUTHS, MISSING, composed, folded

_NEITHER = -1


@dataclass(frozen=True, slots=True)
class Arms:
    """The rows of both arms, in the order of time."""

    statistic: Statistic
    observations: Observations
    """The objective's fields, and a column for each guardrail. An unusable value is NaN or None."""
    candidate: Mask
    users: Integers
    times: Floats
    configurations: tuple[Configuration, Configuration] = ({}, {})
    """The parameters that a formula reads, of the baseline and of the candidate."""
    notes: Sequence[str] = ()

    def of(self, statistic: Statistic, kept: Mask) -> TwoArms:
        observations = statistic.of(self.observations)[kept]
        return TwoArms(statistic, observations, self.candidate[kept], self.users[kept], self.configurations)

    def attrition(self, usable: Mask, zeros: Mask | None = None) -> tuple[Attrition, Attrition]:
        """`zeros` marks the rows that only the log transform made unusable."""
        old, new = (
            Attrition(int((~usable[side]).sum()), int(side.sum()), 0 if zeros is None else int(zeros[side].sum()))
            for side in (~self.candidate, self.candidate)
        )
        return old, new


def read_arms(
    trace: Trace,
    names: tuple[str, str],
    by: str | None,
    objective: Objective,
    guardrails: Sequence[Guardrail],
    user: str | None,
    time: str | None,
) -> Arms:
    """`names` are the baseline and the candidate: values of the column `by`, or without it, columns."""
    statistic, parameters = compiled(objective, trace)
    left_out: Counter[str] = Counter()
    readers = [ArmReader(trace, statistic, guardrails, None if by else name) for name in names]
    metrics = list(dict.fromkeys(name for reader in readers for name in reader.objective.names))
    used = [*metrics, *readers[0].names, *parameters, *filter(None, [by])]
    labels = label_rows(trace, used, metrics or used, user, time, by)
    if by:
        observations, arm = _read_long(trace, by, readers[0], names, left_out)
        row = np.arange(len(arm))
        if names[0] == names[1]:
            row = np.tile(np.flatnonzero(arm == 0), 2)
            observations, arm = observations[row], np.repeat([0, 1], len(row) // 2)
    else:
        observations, arm, row = _read_wide(trace, readers)
    left_out += trace.left_out
    kept = (arm != _NEITHER) & ~labels.copies[row]
    order = np.flatnonzero(kept)[np.argsort(labels.times[row[kept]], kind="stable") if by else slice(None)]
    observations, candidate, row = observations[order], arm[order] == 1, row[order]
    sides, usable = (~candidate, candidate), np.zeros(len(row), dtype=np.bool_)
    for side, name in zip(sides, names, strict=True):
        columns = {key if by else name: observations.columns[key][side] for key in statistic.fields}
        usable[side] = usable_rows(Observations(int(side.sum()), columns), objective.logs_events, left_out)
    if not usable.any():
        raise no_usable_row(trace, +left_out)
    for side, name in zip(sides, names, strict=True):
        if not usable[side].any():
            own = statistic.of(observations)[side]
            raise _no_value(trace, f"where {by} is '{name}'" if by else f"in the column '{name}'", own, objective)
    for column in (each for each in observations.columns.values() if each.dtype != object):
        column[np.abs(column) > MAX_MAGNITUDE] = np.nan
    old, new = ({name: _parameter(trace, name, row[side]) for name in parameters} for side in sides)
    times = labels.times[row] if by else np.arange(len(row), dtype=np.float64)
    notes = [*trace.reading_notes([]), *left_out_notes(trace, +left_out), *labels.notes]
    return Arms(statistic, observations, candidate, labels.users[row], times, (old, new), notes)


def _parameter(trace: Trace, name: str, rows: Integers) -> Value:
    """The one value that these rows have in a column. Empty fields do not count."""
    fields = pa.chunked_array([chunk.columns[0] for chunk in trace.chunks([name])], pa.string()).take(rows).unique()
    column, first_lines = trace.column(name), dict.fromkeys(fields.to_pylist(), 0)
    levels = as_labels(first_lines) if column.name in trace.labels else levels_of(column, first_lines)
    values = [value for value in dict.fromkeys(levels.values()) if value is not None]
    if len(values) != 1:
        raise InputError(
            f"--formula: '{name}' stands outside an aggregate, so it is a parameter and needs one value in each arm. "
            f"One arm has {len(values):,}. For a measurement, write mean({name}) or sum({name})."
        )
    return values[0]


def _read_long(
    trace: Trace, by: str, reader: ArmReader, names: tuple[str, str], left_out: Counter[str]
) -> tuple[Observations, Integers]:
    """Each row's fields and arm. The rows of neither arm are counted as left out."""
    parts, codes = [], []
    first_lines: dict[str, int] = {}
    for chunk in trace.chunks([*reader.names, by]):
        parts.append(reader.read(chunk))
        encoded = chunk.columns[-1].dictionary_encode()
        fields, indices = encoded.dictionary.to_pylist(), np.asarray(encoded.indices)
        for field, line in zip(fields, chunk.lines[np.unique(indices, return_index=True)[1]].tolist(), strict=True):
            first_lines.setdefault(field, line)
        if len(first_lines) > 2 * MAX_SITUATIONS:
            raise too_many_levels(trace, by, MAX_SITUATIONS)
        places = {field: place for place, field in enumerate(first_lines)}
        codes.append(np.array([places[field] for field in fields], dtype=np.int64)[indices])
    if not first_lines:
        raise no_usable_row(trace, trace.left_out)
    old, new = (_fields_of(trace, by, first_lines, name, names) for name in names)
    if set(old) & set(new) and names[0] != names[1]:
        raise InputError(
            f"'{names[0]}' and '{names[1]}' are one level of {by}. If they are names, pass --labels '{by}'."
        )
    spelled = np.concatenate(codes)
    for field, rows in zip(first_lines, np.bincount(spelled).tolist(), strict=True):
        if field not in old and field not in new:
            reason = "missing" if field.strip().lower() in MISSING else "neither the baseline nor the candidate"
            left_out[f"{by} is {reason}"] += rows
    arms = np.array([0 if field in old else 1 if field in new else _NEITHER for field in first_lines])
    return joined(parts), arms[spelled]


def _read_wide(trace: Trace, readers: Sequence[ArmReader]) -> tuple[Observations, Integers, Integers]:
    """One column's values after the other's, with each one's arm and row."""
    arms = []
    for reader in readers:
        if not (parts := list(map(reader.read, trace.chunks(reader.names)))):
            raise no_usable_row(trace, trace.left_out)
        whole = joined(parts)
        # A column ends at its last value, since the other may be longer.
        arms.append(whole[: np.flatnonzero(is_present(whole.columns[WIDE_METRIC])).max(initial=-1) + 1])
    sizes = list(map(len, arms))
    return joined(arms), np.repeat([0, 1], sizes), np.concatenate([np.arange(size) for size in sizes])


def _no_value(trace: Trace, where: str, own: Observations, objective: Objective) -> InputError:
    for field, column in own.columns.items():
        if field != WIDE_METRIC and not is_present(column).any():
            rows = counted(len(own), "row")
            return InputError(f"{trace.path.name} has {rows} {where}, but no value of {field} in any of them.")
    zeros = objective.logs_events and (own.columns[objective.label] <= 0).any()
    advice = " Under --log a value must be above 0." if zeros else ""
    return InputError(f"{trace.path.name} has no usable value {where}.{advice}")


def _fields_of(trace: Trace, by: str, first_lines: Mapping[str, int], arm: str, arms: tuple[str, str]) -> list[str]:
    column, labels = trace.column(by), as_labels(first_lines)
    exact = [field for field, label in labels.items() if label == composed(arm)]
    fields = exact
    if column.name not in trace.labels:
        levels = levels_of(column, first_lines)
        number = Notation(".").number(arm.strip())
        wanted = levels[exact[0]] if exact else ALL_TRUTHS.get(arm.lower()) if number is None else level(number)
        alike = {
            field: value
            for field, value in levels.items()
            if (wanted is not None and value == wanted) or (field.strip() and folded(text_of(field)) == folded(arm))
        }
        # Whoever compares 1.1 with 1.10, or eu with EU, has said that they differ.
        spelled = {labels[field] for field in alike}
        if spelled != set(map(composed, arms)) or len(spelled) == 1:
            fields = list(alike)
            if column.name not in trace.numbers:
                check_spellings(column, alike, first_lines)
    if not fields:
        known = [str(label) for label in dict.fromkeys(labels.values()) if label is not None][:20]
        raise InputError(f"{trace.path.name} has no row where {by} is '{arm}'. {suggest(arm, known)}")
    return fields
