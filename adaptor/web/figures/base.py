"""The figure type, and helpers for its traces and labels."""

from __future__ import annotations

import html
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeVar

from adaptor.web.figures.colours import COLOURS, INK
from adaptor.web.formatting import clipped

Json = dict[str, Any]
FigureItem = TypeVar("FigureItem")

MAX_POINTS = 3000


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


def literal(text: object, max_length: int = 60) -> str:
    """Escapes text for Plotly, which interprets tags and entities in any label, and %{...} in some."""
    return html.escape(clipped(text, max_length), quote=False).replace("%", "&#37;").replace("$", "&#36;")


def tooltip(*lines: str) -> str:
    return "<br>".join(literal(line, 90) for line in lines if line)


def points(x: Sequence[Any], y: Sequence[Any], tips: Sequence[str] = (), mode: str = "markers", **more: Any) -> Json:
    hover = {"hovertext": tips, "hoverinfo": "text"} if tips else {"hoverinfo": "skip"}
    return {"type": "scatter", "mode": mode, "x": x, "y": y, **hover, **more}


def line(x: Sequence[Any], y: Sequence[Any], name: str, colour: str, **style: Any) -> Json:
    return points(x, y, mode="lines", name=literal(name), line={"color": colour, "width": 2, **style})


def invisible_points(x: Sequence[Any], y: Sequence[Any]) -> Json:
    """Invisible points, which only extend the axes' ranges."""
    return points(x, y, marker={"opacity": 0}, showlegend=False)


def plot_time(time: float) -> str:
    return datetime.fromtimestamp(time).isoformat(" ", "milliseconds")


def thinned(items: Sequence[FigureItem], limit: int = MAX_POINTS) -> list[FigureItem]:
    """At most `limit` evenly spaced items, including the first and the last."""
    if len(items) <= limit:
        return list(items)
    return [items[place * (len(items) - 1) // (limit - 1)] for place in range(limit)]
