"""What static/trade_offs.js needs to plot any two metrics. The texts for Plotly are already escaped."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from adaptor.core.formatting import counted, describe
from adaptor.stats.pareto import pareto_front
from adaptor.web.figures.axes import axis
from adaptor.web.figures.base import Json, figure, literal, points, thinned, tooltip
from adaptor.web.figures.colours import BLUE, GREEN, INK, RED
from adaptor.web.figures.trials import settings_tip
from adaptor.web.formatting import clipped
from adaptor.web.read_model import ReadModel, SearchRecord
from adaptor.web.views.trade_offs import Metric, Point, propose_command


def most_telling(every: Sequence[Point], limit: int) -> tuple[list[Point], bool]:
    """Returns about `limit` points, and whether they include every point that is on the front of any two metrics."""
    if len(every) <= limit:
        return list(every), True
    values = np.array([[None] * len(each.values) if each.is_excluded else each.values for each in every], dtype=float)
    needed = np.array([each.trial is None for each in every])
    for (x, y), (x_sign, y_sign) in product(combinations(values.T, 2), product((1, -1), repeat=2)):
        needed |= pareto_front(x_sign * x, y_sign * y)
    first, others = np.flatnonzero(needed).tolist(), np.flatnonzero(~needed).tolist()
    kept = [*thinned(first, limit), *thinned(others, max(limit - len(first), 2))]
    return [every[place] for place in sorted(kept)], len(first) <= limit


def trade_off_data(
    read_model: ReadModel, search: SearchRecord, metrics: Sequence[Metric], shown: Sequence[Point], may_act: bool
) -> Json:
    front = {"marker": {"color": GREEN, "size": 10}, "line": {"color": GREEN, "width": 1, "dash": "dot"}}
    ring = {"color": INK, "symbol": "diamond-open", "size": 14, "line": {"width": 2}}
    traces = {
        "others": points([], [], name="other trials", marker={"color": BLUE, "opacity": 0.5, "size": 7}),
        "excluded": points([], [], name="aborted or ruled out", marker={"color": RED, "symbol": "x", "size": 9}),
        "front": points([], [], (), "lines+markers+text", name="Pareto front", textposition="top right", **front),
        "baselines": points([], [], name="baseline, as the control", marker=ring),
    }
    return {
        "layout": figure("", "", [], axis(), axis(), 420, showlegend=True).layout,
        "traces": {name: trace | {"hoverinfo": "text", "cliponaxis": False} for name, trace in traces.items()},
        "metrics": [
            {"label": clipped(each.label, 60), "title": literal(each.label, 36), "sign": each.sign} for each in metrics
        ],
        "points": [_point(read_model, search, metrics, each, may_act) for each in shown],
    }


def _point(read_model: ReadModel, search: SearchRecord, metrics: Sequence[Metric], point: Point, may_act: bool) -> Json:
    study, state = search.study, read_model.state
    drawn: Json = {
        "trial": point.trial,
        "name": point.name,
        "values": point.values,
        "shown": [None if at is None else metric.show(at) for metric, at in zip(metrics, point.values, strict=True)],
        "tip": tooltip(point.name, *settings_tip(study, point.configuration), point.note),
        "excluded": point.is_excluded,
    }
    if point.is_excluded:
        return drawn
    active = study.conditions.without_inactive(point.configuration)
    drawn["note"] = clipped("; ".join(filter(None, [counted(point.events, "event"), point.note])), 300)
    *earlier, now = state.baselines_in(search.search_state.situation)
    if point.configuration == now:
        return drawn | {"instead": clipped(f"It is the baseline now: {describe(active)}.")}
    if point.configuration in earlier:
        place = earlier.index(point.configuration)
        return drawn | {"instead": clipped(f"A rollback to baseline {place} restores it: {describe(active)}.")}
    if command := propose_command(read_model.file, active):
        drawn["command"] = command
    else:
        drawn["instead"] = clipped(f"It has text that a command cannot show, so use the dashboard: {describe(active)}.")
    if may_act:
        drawn["action"] = {"action": "propose", "configuration": active}
        drawn["ask"] = clipped(
            f"Try {describe(active)}? It is promoted only if it beats the baseline on the objective."
        )
    return drawn
