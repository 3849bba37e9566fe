"""The statistics of a trace, with no study: its models, and a comparison of two of its arms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from adaptor.errors import InputError
from adaptor.stats.comparison import mann_whitney, t_test
from adaptor.stats.model import Cell, Model, fit_model
from adaptor.stats.summary import Summary
from adaptor.stats.verdict import Verdict, judge
from adaptor.study.sections import Objective
from adaptor.study.situations import SituationVariable, distance
from adaptor.traces.cells import group, left_out_notes
from adaptor.traces.reader import Trace, level, parse
from adaptor.words import suggest


def analyze(
    path: Path, objective: Objective, factors: Sequence[str], by: Sequence[str]
) -> tuple[list[Model], list[str]]:
    """A model for each situation, and notes on the rows left out."""
    trace = Trace(path)
    factors = factors or [name for name in trace.columns if name and name != objective.metric and name not in by]
    named = [objective.metric, *factors, *by]
    for name in named:
        if named.count(name) > 1:
            raise InputError(f"'{name}' is named twice among --objective, --factors and --by.")
    if not factors:
        raise InputError(f"{path.name} has no column besides the objective, so there is no factor to rank.")
    groups = group(trace, [*by, *factors], objective.metric, objective.transform == "log")
    cells = [
        Cell(
            dict(zip(by, key, strict=False)),
            dict(zip(factors, key[len(by) :], strict=True)),
            Summary.of(values),
        )
        for key, values in groups.values.items()
    ]
    variables = dict.fromkeys(by, SituationVariable())
    situations = {tuple(cell.situation.values()): cell.situation for cell in cells}.values()
    models = [
        fit_model(situation, cells, factors, objective.sign, lambda a, b: distance(variables, a, b))
        for situation in situations
    ]
    return models, left_out_notes(trace, groups.left_out)


def compare(
    path: Path,
    arms: tuple[str, str],
    by: str | None,
    objective: Objective,
    test: str,
    alpha: float,
    min_effect: float,
) -> Verdict:
    """`arms` are the baseline and the candidate: values of the column `by`, or without it, columns."""
    trace, log = Trace(path), objective.transform == "log"
    if by is None:
        found = [group(trace, [], column, log) for column in arms]
        samples = [groups.values[()] for groups in found]
    else:
        found = [group(trace, [by], objective.metric, log)]
        samples = []
        for arm in arms:
            key = (level(value),) if (value := parse(arm)) is not None else ()
            if key not in found[0].values:
                known = [str(name) for (name,) in found[0].values][:20]
                raise InputError(f"{path.name} has no row where {by} is '{arm}'. {suggest(arm, known)}")
            samples.append(found[0].values[key])
    if test == "mannwhitney":
        comparison = mann_whitney(samples[0], samples[1], objective.sign, alpha)
    else:
        comparison = t_test(Summary.of(samples[0]), Summary.of(samples[1]), objective.sign, alpha, test == "pooled")
    notes = [note for groups in found for note in left_out_notes(trace, groups.left_out)]
    return replace(judge(comparison, objective.sign, alpha, min_effect, log), warnings=tuple(notes))
