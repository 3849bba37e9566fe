"""Reading the two arms of a comparison from a trace."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.formatting import counted, suggest
from adaptor.errors import InputError
from adaptor.stats.inference.attrition import Attrition
from adaptor.study.objective import Objective
from adaptor.traces.cells import left_out_notes, no_usable_row, too_many_levels, usable_values
from adaptor.traces.escaping import text_of
from adaptor.traces.levels import as_labels, check_spellings, level, levels_of
from adaptor.traces.limits import MAX_SITUATIONS
from adaptor.traces.numerals import Notation
from adaptor.traces.reader import Trace
from adaptor.traces.row_labels import label_rows
from adaptor.traces.spellings import ALL_TRUTHS, MISSING, composed, folded

_NEITHER = -1


@dataclass(frozen=True, slots=True)
class Arms:
    """The usable rows of both arms, in the order of time."""

    values: Floats
    """On the tested scale."""
    candidate: Mask
    users: Integers
    times: Floats
    attrition: tuple[Attrition, Attrition]
    plain_means: tuple[float, float]
    """With the zeros that the log transform cannot score. Both pairs have the baseline first."""
    notes: list[str]


def read_arms(
    trace: Trace, names: tuple[str, str], by: str | None, objective: Objective, user: str | None, time: str | None
) -> Arms:
    """`names` are the baseline and the candidate: values of the column `by`, or without it, columns."""
    metrics, log = [objective.metric] if by else list(names), objective.transform == "log"
    labels = label_rows(trace, [*metrics, *filter(None, [by])], metrics, user, time, by)
    left_out: Counter[str] = Counter()
    if by:
        plain, arm = _read_long(trace, by, objective.metric, names, left_out)
        row = np.arange(len(plain))
        if names[0] == names[1]:
            row = np.tile(np.flatnonzero(arm == 0), 2)
            plain, arm = plain[row], np.repeat([0, 1], len(row) // 2)
    else:
        plain, arm, row = _read_wide(trace, names)
    left_out += trace.left_out
    kept = (arm != _NEITHER) & ~labels.copies[row]
    order = np.flatnonzero(kept)[np.argsort(labels.times[row[kept]], kind="stable") if by else slice(None)]
    plain, candidate, row = plain[order], arm[order] == 1, row[order]
    usable = np.zeros(len(plain), dtype=np.bool_)
    for side, metric in ((~candidate, metrics[0]), (candidate, metrics[-1])):
        usable[side] = usable_values(plain[side], metric, log, left_out)
    if not usable.any():
        raise no_usable_row(trace, +left_out)
    for side, name in zip((~candidate, candidate), names, strict=True):
        if not usable[side].any():
            raise _no_value(trace, f"where {by} is '{name}'" if by else f"in the column '{name}'", plain[side], metrics)
    zeros = (plain <= 0) & np.isfinite(plain) & ~usable
    old, new = (
        Attrition(int((~usable[side]).sum()), int(side.sum()), int(zeros[side].sum()))
        for side in (~candidate, candidate)
    )
    old_mean, new_mean = (float(plain[side & (usable | zeros)].mean()) for side in (~candidate, candidate))
    return Arms(
        values=np.log(plain[usable]) if log else plain[usable],
        candidate=candidate[usable],
        users=labels.users[row[usable]],
        times=labels.times[row[usable]] if by else np.arange(usable.sum(), dtype=np.float64),
        attrition=(old, new),
        plain_means=(old_mean, new_mean),
        notes=[*trace.reading_notes([]), *left_out_notes(trace, +left_out), *labels.notes],
    )


def _read_long(
    trace: Trace, by: str, metric: str, names: tuple[str, str], left_out: Counter[str]
) -> tuple[Floats, Integers]:
    """Each row's value and arm. The rows of neither arm are counted as left out."""
    column, values, codes = trace.column(metric), [np.empty(0)], [np.empty(0, dtype=np.int64)]
    first_lines: dict[str, int] = {}
    for chunk in trace.chunks([metric, by]):
        values.append(column.measurements(chunk.columns[0], chunk.lines))
        encoded = chunk.columns[1].dictionary_encode()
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
    return np.concatenate(values), arms[spelled]


def _read_wide(trace: Trace, names: tuple[str, str]) -> tuple[Floats, Integers, Integers]:
    """One column's values after the other's, with each one's arm and row."""
    columns = []
    for name in names:
        column = trace.column(name)
        parts = [column.measurements(chunk.columns[0], chunk.lines) for chunk in trace.chunks([name])]
        columns.append(np.concatenate([np.empty(0), *parts]))
    # A column ends at its last value, since the other may be longer.
    columns = [each[: np.flatnonzero(~np.isnan(each)).max(initial=-1) + 1] for each in columns]
    sizes = [len(each) for each in columns]
    return np.concatenate(columns), np.repeat([0, 1], sizes), np.concatenate([np.arange(size) for size in sizes])


def _no_value(trace: Trace, where: str, plain: Floats, metrics: list[str]) -> InputError:
    if len(metrics) == 1 and np.isnan(plain).all():
        rows = counted(len(plain), "row")
        return InputError(f"{trace.path.name} has {rows} {where}, but no value of {metrics[0]} in any of them.")
    advice = " Under --log a value must be above 0." if (plain <= 0).any() else ""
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
