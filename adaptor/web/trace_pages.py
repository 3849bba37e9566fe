"""The plots of `analyze` and `compare`, each as one HTML file."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.anova.model import Cell
from adaptor.stats.inference.verdict import Verdict
from adaptor.stats.sketch import QUANTILES
from adaptor.study.objective import Objective
from adaptor.study.situations import Key, hashable_key
from adaptor.traces.analysis import Analysis
from adaptor.web.figures.axes import named_axis, quantile_axis
from adaptor.web.figures.base import figure
from adaptor.web.figures.colours import BLUE, GREY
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
    values: tuple[Floats, Floats],
    objective: Objective,
    verdict: Verdict,
    alpha: float,
    min_effect: float,
) -> str:
    marks = np.array([np.quantile(arm, QUANTILES) for arm in values])
    quantiles = (np.exp(marks) if objective.transform == "log" else marks).tolist()
    labels = [f"{arm}: {name}" for arm, name in zip(("baseline", "candidate"), names, strict=True)]
    data = [
        boxes([place], [quantiles[place]], "", marker={"color": colour}, hoverinfo="y", width=0.4)
        for place, colour in enumerate((GREY, BLUE))
    ]
    caption = "A box spans the middle half of an arm's rows, and its whiskers 5% to 95%."
    return standalone(
        "comparison",
        name=file,
        names=names,
        objective=objective,
        verdict=verdict,
        certainty=certainty(objective, alpha, verdict),
        interval=intervals([(names[1], verdict)], objective, alpha, min_effect),
        boxes=figure("The two arms", caption, data, named_axis("", labels, 40), quantile_axis(objective), 340),
    )
