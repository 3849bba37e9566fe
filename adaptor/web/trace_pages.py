"""The plots of `analyze` and `compare`, each as one HTML file."""

from __future__ import annotations

from collections import defaultdict

from adaptor.stats.anova.model import Cell
from adaptor.stats.estimation.distribution import distribution_of, is_present
from adaptor.stats.sketch import QUANTILES
from adaptor.study.objective import Objective
from adaptor.study.situations import Key, hashable_key
from adaptor.traces.analysis import Analysis
from adaptor.traces.arms import Arms
from adaptor.traces.comparison import TraceVerdict
from adaptor.web.figures.axes import named_axis, quantile_axis
from adaptor.web.figures.base import Figure, figure, points
from adaptor.web.figures.colours import BLUE, GREY, ORANGE
from adaptor.web.figures.confirmation import intervals
from adaptor.web.figures.effects import as_measured
from adaptor.web.figures.trials import boxes
from adaptor.web.rendering import render
from adaptor.web.report import content_budget, parts_that_fit, standalone
from adaptor.web.sections import model_view
from adaptor.web.views.answer import certainty


def analysis_page(file: str, objective: Objective, analysis: Analysis) -> str:
    models, notes = analysis.models, analysis.notes
    cells: dict[Key, list[Cell]] = defaultdict(list)
    for cell in analysis.cells:
        cells[hashable_key(cell.situation)].append(cell)
    views = (
        model_view(f"m{place}", model, cells[hashable_key(model.situation)], objective, as_measured)
        for place, model in enumerate(models)
    )
    parts = (
        render("model", model=model, view=view, first=model is models[0])
        for model, view in zip(models, views, strict=True)
    )
    shown = list(parts_that_fit(parts, content_budget()))
    return standalone("analysis", name=file, parts=shown, left_out=len(models) - len(shown), notes=notes)


def comparison_page(
    file: str,
    names: tuple[str, str],
    arms: Arms,
    objective: Objective,
    verdict: TraceVerdict,
    alpha: float,
    min_effect: float,
) -> str:
    return standalone(
        "comparison",
        name=file,
        names=names,
        objective=objective,
        verdict=verdict,
        certainty=certainty(objective, alpha, verdict),
        interval=intervals([(names[1], verdict)], objective, alpha, min_effect),
        boxes=None if objective.metric is None else _boxes(names, arms, objective, verdict),
    )


def _boxes(names: tuple[str, str], arms: Arms, objective: Objective, verdict: TraceVerdict) -> Figure:
    values = arms.observations.columns[str(objective.metric)]
    usable = values > 0 if objective.logs_events else is_present(values)
    data = []
    for place, (side, colour) in enumerate(((~arms.candidate, GREY), (arms.candidate, BLUE))):
        quantiles = distribution_of(values[side & usable]).quantiles(QUANTILES).tolist()
        data.append(boxes([place], [quantiles], "", marker={"color": colour}, hoverinfo="y", width=0.4))
    caption = "A box spans the middle half of an arm's rows, and its whiskers 5% to 95%."
    if not objective.is_mean and verdict.estimates:
        marker = {"color": ORANGE, "symbol": "diamond", "size": 11}
        data.append(points([0, 1], list(verdict.estimates), (), "markers", marker=marker, showlegend=False))
        caption += f" The diamond marks its {objective.statistic}."
    labels = [f"{arm}: {name}" for arm, name in zip(("baseline", "candidate"), names, strict=True)]
    return figure("The two arms", caption, data, named_axis("", labels, 40), quantile_axis(objective), 340)
