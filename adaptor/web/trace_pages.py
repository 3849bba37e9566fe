"""The plots of `analyze` and `compare`, each as one HTML file."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from adaptor.stats.model import Cell, Model
from adaptor.stats.sketch import QUANTILES
from adaptor.stats.verdict import Verdict
from adaptor.study.sections import Objective
from adaptor.study.situations import Key, key_of
from adaptor.traces import arms
from adaptor.traces.cells import group
from adaptor.traces.merging import merge, read_levels
from adaptor.traces.reader import Trace
from adaptor.web.figures.base import BLUE, GREY, figure, metric_axis, named_axis
from adaptor.web.figures.confirmation import intervals
from adaptor.web.figures.effects import as_measured
from adaptor.web.figures.trials import boxes
from adaptor.web.rendering import render
from adaptor.web.report import fitting, room_for_content, standalone
from adaptor.web.sections import model_view
from adaptor.web.views.answer import certainty


def analysis_page(trace: Trace, objective: Objective, models: Sequence[Model], notes: Sequence[str]) -> str:
    cells = _cells(trace, objective, models)
    views = (
        model_view(f"m{place}", model, cells[key_of(model.situation)], objective, as_measured)
        for place, model in enumerate(models)
    )
    parts = (
        render("model", model=model, view=view, first=model is models[0])
        for model, view in zip(models, views, strict=True)
    )
    shown = list(fitting(parts, room_for_content()))
    return standalone("analysis", name=trace.path.name, parts=shown, left_out=len(models) - len(shown), notes=notes)


def comparison_page(
    trace: Trace,
    names: tuple[str, str],
    by: str | None,
    objective: Objective,
    verdict: Verdict,
    alpha: float,
    min_effect: float,
) -> str:
    quantiles = _quantiles(trace, names, by, objective)
    objective = objective if by else objective.model_copy(update={"metric": "the value"})
    labels = [f"{arm}: {name}" for arm, name in zip(("baseline", "candidate"), names, strict=True)]
    data = [
        boxes([place], [quantiles[place]], "", marker={"color": colour}, hoverinfo="y", width=0.4)
        for place, colour in enumerate((GREY, BLUE))
    ]
    caption = "A box spans the middle half of an arm's rows, and its whiskers 5% to 95%."
    scale = {"type": "log", "minorloglabels": "complete"} if objective.transform == "log" else {}
    return standalone(
        "comparison",
        name=trace.path.name,
        names=names,
        verdict=verdict,
        certainty=certainty(objective, alpha, verdict),
        interval=intervals([(names[1], verdict)], objective, alpha, min_effect),
        boxes=figure("The two arms", caption, data, named_axis("", labels, 40), metric_axis(objective, **scale), 340),
    )


def _cells(trace: Trace, objective: Objective, models: Sequence[Model]) -> dict[Key, list[Cell]]:
    by = list(models[0].situation) if models else []
    factors = list(dict.fromkeys(name for model in models for effect in model.effects for name in effect.factors))
    names = [*by, *factors]
    groups = group(trace, names, objective.metric, objective.transform == "log")
    levels = [read_levels(trace, *column, []) for column in zip(names, groups.first_lines, strict=True)]
    cells: dict[Key, list[Cell]] = defaultdict(list)
    for key, summary in merge(trace, groups, names, levels).items():
        situation = dict(zip(by, key, strict=False))
        cells[key_of(situation)].append(Cell(situation, dict(zip(factors, key[len(by) :], strict=True)), summary))
    return cells


def _quantiles(trace: Trace, names: tuple[str, str], by: str | None, objective: Objective) -> list[list[float]]:
    log = objective.transform == "log"
    if by is None:
        parts = [group(trace, [], column, log, keep_values=True).values[()] for column in names]
    else:
        groups = group(trace, [by], objective.metric, log, keep_values=True)
        chosen = arms._split(trace, by, groups, names)
        parts = [[part for field in fields for part in groups.values.get((field,), ())] for fields in chosen]
    marks = np.array([np.quantile(np.concatenate(each), QUANTILES) for each in parts])
    quantiles: list[list[float]] = (np.exp(marks) if log else marks).tolist()
    return quantiles
