"""What all figures have in common."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from adaptor.study.sections import Objective
from adaptor.web.formatting import clipped, direction

Json = dict[str, Any]
FigureItem = TypeVar("FigureItem")

# Told apart with any colour vision. Red is kept for harm, and grey for the baseline.
COLOURS = ("#1f66b3", "#d98a00", "#00876c", "#8e5bb5", "#4fa8d8", "#8a6d3b", "#c96aa0", "#5d6f1e")
BLUE, GREEN, RED, GREY, INK, GRID = COLOURS[0], COLOURS[2], "#c22f2f", "#6b7480", "#1c2430", "#e7eaee"
MOST_POINTS = 3000


@dataclass(frozen=True, slots=True)
class Figure:
    title: str
    caption: str
    data: list[Json]
    layout: Json


def figure(title: str, caption: str, data: list[Json], x: Json, y: Json, height: int = 300, **layout: Any) -> Figure:
    common = {
        "height": height,
        "margin": {"l": 10, "r": 14, "t": 26, "b": 10},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "colorway": COLOURS,
        "hovermode": "closest",
        "showlegend": sum(bool(each.get("name")) and each.get("showlegend", True) for each in data) > 1,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
        "xaxis": x,
        "yaxis": y,
    }
    return Figure(title, caption, data, common | layout)


def literal(text: object, most: int = 60) -> str:
    """Plotly reads tags and entities in any label, and %{...} in some."""
    return html.escape(clipped(text, most), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def tip(*lines: str) -> str:
    return "<br>".join(literal(line, 90) for line in lines if line)


def axis(title: str = "", **more: Any) -> Json:
    named = {"text": literal(title, 44), "standoff": 8, "font": {"size": 12}}
    return {"title": named, "automargin": True, "gridcolor": GRID, "zeroline": False, "type": "linear", **more}


def spanning(low: object, high: object) -> Json:
    """For an axis. A plain `range` would undo the reader's zoom whenever it changed."""
    return {"autorangeoptions": {"minallowed": low, "maxallowed": high}}


def named_axis(title: str, names: Sequence[object], most: int = 24, **more: Any) -> Json:
    """Places 0, 1, ... with names. Plotly's own categories would take some names for numbers or dates."""
    places = thinned(range(len(names)), 30)
    ticks = {"tickvals": places, "ticktext": [literal(names[place], most) for place in places]}
    return axis(title, **{"showgrid": False, **spanning(-0.5, len(names) - 0.5), **ticks, **more})


def metric_axis(objective: Objective, **more: Any) -> Json:
    return axis(f"{clipped(objective.metric, 24)} ({direction(objective)})", **more)


def points(x: Sequence[Any], y: Sequence[Any], tips: Sequence[str] = (), mode: str = "markers", **more: Any) -> Json:
    hover = {"hovertext": tips, "hoverinfo": "text"} if tips else {"hoverinfo": "skip"}
    return {"type": "scatter", "mode": mode, "x": x, "y": y, **hover, **more}


def line(x: Sequence[Any], y: Sequence[Any], name: str, colour: str, **style: Any) -> Json:
    return points(x, y, mode="lines", name=literal(name), line={"color": colour, "width": 2, **style})


def unseen(x: Sequence[Any], y: Sequence[Any]) -> Json:
    """Only makes room on the axes."""
    return points(x, y, marker={"opacity": 0}, showlegend=False)


def clock(time: float) -> str:
    return datetime.fromtimestamp(time).isoformat(" ", "milliseconds")


def thinned(items: Sequence[FigureItem], most: int = MOST_POINTS) -> list[FigureItem]:
    """Evenly, with the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[place * (len(items) - 1) // (most - 1)] for place in range(most)]
