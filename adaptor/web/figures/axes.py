"""The axes of the plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from adaptor.study.objective import Objective
from adaptor.web.figures.base import Json, literal, thinned
from adaptor.web.figures.colours import GRID
from adaptor.web.formatting import clipped, direction


def axis(title: str = "", **more: Any) -> Json:
    named = {"text": literal(title, 44), "standoff": 8, "font": {"size": 12}}
    return {"title": named, "automargin": True, "gridcolor": GRID, "zeroline": False, "type": "linear", **more}


def axis_limits(low: object, high: object) -> Json:
    """Axis options that set its limits. A plain `range` would undo the reader's zoom whenever it changed."""
    return {"autorangeoptions": {"minallowed": low, "maxallowed": high}}


def named_axis(title: str, names: Sequence[object], max_length: int = 24, **more: Any) -> Json:
    """A numeric axis with names at 0, 1, ... Plotly's category axis would parse some names as numbers or dates."""
    places = thinned(range(len(names)), 30)
    ticks = {"tickvals": places, "ticktext": [literal(names[place], max_length) for place in places]}
    return axis(title, **{"showgrid": False, **axis_limits(-0.5, len(names) - 0.5), **ticks, **more})


def metric_axis(objective: Objective, **more: Any) -> Json:
    return axis(f"{clipped(objective.label, 24)} ({direction(objective)})", **more)


def quantile_axis(objective: Objective) -> Json:
    """The metric's axis for a box plot. It is logarithmic if the objective is tested on the log scale.

    A box shows the events' own values, so the axis does not name a percentile.
    """
    scale = {"type": "log", "minorloglabels": "complete"} if objective.transform == "log" else {}
    return metric_axis(objective.model_copy(update={"statistic": "mean"}), **scale)
