"""A comparison of two arms of a trace, with no study."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from adaptor.errors import InputError
from adaptor.stats.comparison import mann_whitney, t_test
from adaptor.stats.dependence import NO_USER
from adaptor.stats.recorded import recorded_t_test, take_turns
from adaptor.stats.running import Floats, Integers
from adaptor.stats.summary import Summary
from adaptor.stats.verdict import Verdict, judge, with_plain_means
from adaptor.study.sections import USER_FIELDS, Objective
from adaptor.traces.cells import Groups, group, left_out_notes, no_usable_row
from adaptor.traces.escaping import text_of
from adaptor.traces.levels import as_labels, check_spellings, level, levels_of
from adaptor.traces.limits import MOST_SITUATIONS
from adaptor.traces.numerals import Notation
from adaptor.traces.reader import Trace
from adaptor.traces.spellings import ALL_TRUTHS, MISSING, composed, folded
from adaptor.traces.totals import Key
from adaptor.words import suggest


def compare(
    trace: Trace,
    arms: tuple[str, str],
    by: str | None,
    objective: Objective,
    test: str,
    alpha: float,
    min_effect: float,
) -> tuple[Verdict, tuple[Floats, Floats]]:
    """`arms` are the baseline and the candidate: values of the column `by`, or without it, columns.

    With the verdict come each arm's values, on the tested scale.
    """
    log, sign = objective.transform == "log", objective.sign
    samples: list[tuple[Groups, Sequence[Key]]]
    if by is None:
        found = [_measured(trace, [], column, log) for column in arms]
        samples = [(groups, [()]) for groups in found]
    else:
        found = [_measured(trace, [by], objective.metric, log)]
        samples = [(found[0], [(field,) for field in fields]) for fields in _split(trace, by, found[0], arms)]
    notes = trace.remarks([]) + [note for groups in found for note in left_out_notes(trace, groups.left_out)]
    old, new = (np.concatenate([part for key in keys for part in groups.values[key]]) for groups, keys in samples)
    places = np.concatenate([part for groups, keys in samples for key in keys for part in groups.places[key]])
    order = np.argsort(places, kind="stable") if by else np.arange(len(places))
    candidate = order >= len(old)
    if test == "auto":
        users = _users(trace, by, places[order]) if by else np.zeros_like(places)
        comparison = recorded_t_test(np.concatenate([old, new])[order], candidate, users, sign, alpha)
    elif test == "mannwhitney":
        comparison = mann_whitney(old, new, sign, alpha)
    else:
        comparison = t_test(Summary.of(old), Summary.of(new), sign, alpha, test == "pooled")
    if test == "auto" and not take_turns(candidate):
        when = (
            "The arms were recorded"
            if by
            else "Two columns do not say when they were measured. They may have been recorded"
        )
        notes.append(f"{when} one after the other, and no test can tell drift between them from a difference.")
    verdict = judge(comparison, sign, alpha, min_effect, log)
    if log:
        verdict = with_plain_means(verdict, float(np.exp(old).mean()), float(np.exp(new).mean()))
    return replace(verdict, warnings=tuple(dict.fromkeys([*notes, *verdict.warnings]))), (old, new)


def _users(trace: Trace, by: str, places: Integers) -> Integers:
    """For each of these rows, a number for the user that it names."""
    column = next(filter(None, map(trace.find, USER_FIELDS)), None)
    if column is None:
        return np.zeros_like(places)
    numbers: dict[object, int] = {None: NO_USER}
    # Which rows a trace gives depends on whether `by` is the column of rejections.
    rows = trace.rows([column, by], as_text=[column, by])
    return np.array([numbers.setdefault(user, len(numbers)) for _, (user, _) in rows])[places]


def _measured(trace: Trace, by: Sequence[str], metric: str, log: bool) -> Groups:
    groups = group(trace, by, metric, log, most_levels=dict.fromkeys(by, MOST_SITUATIONS), keep_values=True)
    if not groups.summaries:
        raise no_usable_row(trace, groups.left_out)
    return groups


def _split(trace: Trace, by: str, groups: Groups, arms: tuple[str, str]) -> list[list[str]]:
    """The fields that stand for each arm. The rows of neither are counted as left out."""
    (first_lines,) = groups.first_lines
    chosen = [_fields_of(trace, by, first_lines, arm, arms) for arm in arms]
    if set(chosen[0]) & set(chosen[1]) and arms[0] != arms[1]:
        raise InputError(f"'{arms[0]}' and '{arms[1]}' are one level of {by}. If they are names, pass --labels '{by}'.")
    for (field,), summary in groups.summaries.items():
        if field not in chosen[0] and field not in chosen[1]:
            reason = "missing" if field.strip().lower() in MISSING else "neither the baseline nor the candidate"
            groups.left_out[f"{by} is {reason}"] += summary.count
    return chosen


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
