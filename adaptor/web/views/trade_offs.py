"""A search's trials and its baseline as points, each with a value for every metric that the study measures."""

from __future__ import annotations

import shlex
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Literal

from adaptor.core.configuration import Configuration
from adaptor.core.field_names import higher_is_better
from adaptor.core.formatting import number, spelled
from adaptor.loop.knowledge.journal import TrialEnded
from adaptor.queries.guardrail_text import beyond, bound_name
from adaptor.study import Study
from adaptor.study.situations import Key, hashable_key
from adaptor.web.read_model import ReadModel, SearchRecord

ArmName = Literal["candidate", "control"]
FILE_PLACEHOLDER = "STUDY"


@dataclass(frozen=True, slots=True)
class Metric:
    label: str
    sign: int
    """1 if lower is taken to be better until the reader says otherwise, and -1 if higher is."""
    read: Callable[[TrialEnded, ArmName], float | None]
    show: Callable[[float], str] = number


@dataclass(frozen=True, slots=True)
class Point:
    trial: int | None
    """None for a baseline."""
    name: str
    configuration: Configuration
    values: list[float | None]
    """One for each metric. None where it was not measured, or is undefined."""
    events: int
    note: str = ""
    is_excluded: bool = False
    """Whether it is kept off every front. The note says why."""


def metrics_of(study: Study) -> list[Metric]:
    """The objective, the guardrails and the recorded metrics. What two of them measure alike is listed once."""
    objective, signs = (
        study.objective,
        {each.metric: each.sign for each in study.guardrails if each.statistic != "rate"},
    )
    signs |= {objective.metric: objective.sign} if objective.metric else {}
    label = f"{objective.label} mean" if objective.is_mean else objective.label
    found = [Metric(label, objective.sign, _objective_value)]
    found += [
        Metric(each.label, each.sign, _guardrail_value(at), each.show) for at, each in enumerate(study.guardrails)
    ]
    for item, statistic in study.recorded.items():
        field = None if statistic.formula else str(statistic.fields[0])
        sign = signs.get(field or "") or _sign_by_name(field or item)
        found.append(Metric(f"{item} mean" if item == field else item, sign, _recorded_value(item)))
    distinct: dict[str, Metric] = {}
    for metric in found:
        distinct.setdefault(metric.label, metric)
    return list(distinct.values())


def points_of(read_model: ReadModel, search: SearchRecord, metrics: Sequence[Metric]) -> list[Point]:
    """The baselines that were measured, and then the trials that have ended."""
    study, situation = search.study, search.search_state.situation
    trials = [pair for each in _with_earlier(read_model, search) for pair in each.search_state.ended]
    # As in the search, one harmful trial rules out its configuration, however well another trial of it went.
    barred = {
        hashable_key(started.configuration): f"trial {ended.trial} of this configuration was harmful or aborted"
        for started, ended in trials
        if ended.harmful or ended.status == "aborted"
    }
    undone = (each.undone for each in read_model.state.rollbacks if each.situation == situation)
    barred |= {hashable_key(each): "this configuration was rolled back" for each in undone}
    controls: dict[Key, list[TrialEnded]] = defaultdict(list)
    # Of a group, the member that ended last saw all of its control.
    by_group = {each[0].group: each for each in sorted(trials, key=lambda each: each[1].at.position)}
    for started, ended in by_group.values():
        controls[hashable_key(started.baseline)] += [ended] if ended.control.plain.count else []
    points = []
    for started, ended in trials:
        fault = barred.get(hashable_key(started.configuration))
        fault = fault if ended.status == "completed" else f"{ended.status}: {ended.reason}"
        broken = [each for each, seen in zip(study.guardrails, ended.readings, strict=False) if seen.is_over_limit]
        notes = ["confirmation"] * (started.phase == "confirmation")
        notes += [f"{beyond(each)} the {bound_name(each)} of its {each.label}" for each in broken]
        values, events = [metric.read(ended, "candidate") for metric in metrics], ended.candidate.plain.count
        name, note = f"Trial {ended.trial}", fault or "; ".join(notes)
        points.append(Point(ended.trial, name, started.configuration, values, events, note, bool(fault)))
    baselines = {hashable_key(started.baseline): started.baseline for started, _ in trials}
    now = read_model.state.baselines_in(situation)[-1]
    return [
        *(_baseline(each, each == now, controls[key], metrics, barred.get(key)) for key, each in baselines.items()),
        *points,
    ]


def propose_command(file: Path | None, configuration: Configuration) -> str | None:
    """A command for a POSIX shell. None if a name or a value could not be typed as it is shown.

    It names every parameter, since one that is left out takes the value of whichever baseline is then in force.
    """
    words = [_as_typed(file), *(f"{name}={spelled(value)}" for name, value in configuration.items())]
    if not all(map(str.isprintable, words)) or any("=" in name for name in configuration):
        return None
    return shlex.join(["adaptor", "propose", *["--"] * any(word.startswith("-") for word in words), *words])


def _as_typed(file: Path | None) -> str:
    if file is None:
        return FILE_PLACEHOLDER
    return str(file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file)


def _with_earlier(read_model: ReadModel, search: SearchRecord) -> list[SearchRecord]:
    """A proposal after a verdict opens a search of its own, which is compared with those that it follows."""
    chain = [search]
    for each in reversed(read_model.searches.values()):
        same = each.round is search.round and each.search_state.situation == search.search_state.situation
        if same and each.number < search.number and chain[0].search_state.by_hand:
            chain.insert(0, each)
    return chain


def _baseline(
    configuration: Configuration, is_current: bool, ends: list[TrialEnded], metrics: Sequence[Metric], fault: str | None
) -> Point:
    """Its value is the average over the trials' controls, weighted by their events."""
    values: list[float | None] = []
    for metric in metrics:
        seen = [
            (value, each.control.plain.count) for each in ends if (value := metric.read(each, "control")) is not None
        ]
        values.append(fmean([value for value, _ in seen], [count for _, count in seen]) if seen else None)
    name, events = "Baseline" if is_current else "Former baseline", sum(each.control.plain.count for each in ends)
    return Point(None, name, configuration, values, events, fault or "", bool(fault))


def _sign_by_name(text: str) -> int:
    """A ratio goes the way of its numerator, and a count of events there is a throughput."""
    numerator = text.partition("/")[0].strip()
    return -1 if higher_is_better(numerator) or numerator == "count()" else 1


def _objective_value(ended: TrialEnded, arm: ArmName) -> float | None:
    summary = (ended.candidate if arm == "candidate" else ended.control).plain
    return summary.mean if summary.count else None


def _guardrail_value(index: int) -> Callable[[TrialEnded, ArmName], float | None]:
    def read(ended: TrialEnded, arm: ArmName) -> float | None:
        summary = ended.readings[index].candidate if arm == "candidate" else ended.readings[index].control
        return summary.mean if summary.count else None

    return read


def _recorded_value(item: str) -> Callable[[TrialEnded, ArmName], float | None]:
    return lambda ended, arm: (ended.candidate if arm == "candidate" else ended.control).recorded.get(item)
