"""The fitted surface over one or two parameters, and the points that were measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adaptor.core.configuration import Configuration, Value
from adaptor.core.formatting import describe, number
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.queries.objective_text import own_scale
from adaptor.queries.prediction import Predictor, predictor_for
from adaptor.study.parameters import ListedParameter, Parameter
from adaptor.web.figures.axes import axis, metric_axis, named_axis
from adaptor.web.figures.base import Figure, Json, figure, line, literal, points, thinned, tooltip
from adaptor.web.figures.colours import BLUE, INK, RED
from adaptor.web.figures.trials import settings_tip
from adaptor.web.formatting import direction
from adaptor.web.read_model import SearchRecord

MAPPING_STRATEGIES = ("iris", "active")
GRID_POINTS, CURVE_POINTS = 40, 200


def has_surface(state: StudyState, search: SearchRecord) -> bool:
    """A surface is fitted to a situation's current data, so a search from before a drift or a new round has none."""
    current = search.round is state.round and not search.search_state.outdated
    return current and search.study.search.strategy in MAPPING_STRATEGIES


def axes_of(search: SearchRecord, wanted: Sequence[str] = ()) -> list[str]:
    """Up to two parameters to plot: the wanted ones, or else those with the strongest effects."""
    model, parameters = search.search_state.model, search.study.parameters
    ranked = [name for effect in model.effects for name in effect.factors] if model else []
    names = dict.fromkeys([*wanted, *ranked, *parameters])
    return [name for name in names if name in parameters and parameters[name].size > 1][:2]


def surface(state: StudyState, search: SearchRecord, wanted: Sequence[str] = ()) -> Figure | None:
    predictor, names = predictor_for(state, search.search_state.situation), axes_of(search, wanted)
    if predictor is None or not names:
        return None
    best = predictor.history.best_measured(search.study.objective.sign) or predictor.history.baseline
    fixed = {name: value for name, value in best.items() if name not in names}
    caption = "Predicted from the points that were measured."
    if fixed:
        caption += (
            f" It is a slice through the best trial, at {describe(fixed)}; the measured points may have other values."
        )
    return (_curve if len(names) == 1 else _map)(predictor, names, best, caption)


class _Scale:
    def __init__(self, name: str, parameter: Parameter, size: int) -> None:
        self._parameter = parameter
        if isinstance(parameter, ListedParameter):
            self.values: list[Value] = thinned(parameter.levels, size)
            self.axis = named_axis(name, parameter.levels)
        else:
            self.values = list(dict.fromkeys(map(parameter.value_at, np.linspace(0, 1, size).tolist())))
            self.axis = axis(name, type="log" if parameter.log else "linear", showgrid=False)
        self.places = list(map(self.place, self.values))

    def place(self, value: Value) -> Value:
        return self._parameter.levels.index(value) if isinstance(self._parameter, ListedParameter) else value


def _curve(predictor: Predictor, names: list[str], best: Configuration, caption: str) -> Figure:
    (name,), objective = names, predictor.study.objective
    x = _Scale(name, predictor.study.parameters[name], CURVE_POINTS)
    found = predictor.predict([best | {name: value} for value in x.values])
    band = {"fill": "tonexty", "fillcolor": "rgba(31,102,179,.15)"}
    measured = thinned([trial for trial in predictor.history.trials if trial.summary.count])
    heights, study = [own_scale(objective, trial.summary.mean) for trial in measured], predictor.study
    tips = [
        tooltip(number(y), *settings_tip(study, trial.configuration))
        for trial, y in zip(measured, heights, strict=True)
    ]
    places = [x.place(trial.configuration[name]) for trial in measured]
    data = [
        line(x.places, [each.low for each in found], "", BLUE, width=0) | {"showlegend": False},
        line(x.places, [each.high for each in found], "95% interval", BLUE, width=0) | band,
        line(x.places, [each.value for each in found], "predicted", BLUE),
        points(places, heights, tips, name="measured", marker={"color": INK, "size": 6}),
    ]
    return figure("Predicted surface", caption, data, x.axis, metric_axis(objective), 380)


def _map(predictor: Predictor, names: list[str], best: Configuration, caption: str) -> Figure:
    objective, trials = predictor.study.objective, thinned(predictor.history.trials)
    x, y = (_Scale(name, predictor.study.parameters[name], GRID_POINTS) for name in names)
    grid = [best | dict(zip(names, (across, up), strict=True)) for up in y.values for across in x.values]
    constraints = predictor.study.constraints
    heights = [
        float(f"{each.value:.6g}") if all(rule.holds(each.configuration) for rule in constraints) else None
        for each in predictor.predict(grid)
    ]
    heatmap = {
        "type": "heatmap",
        "x": x.places,
        "y": y.places,
        "z": [heights[start : start + len(x.values)] for start in range(0, len(heights), len(x.values))],
        "colorscale": "Viridis",
        "reversescale": objective.sign > 0,
        "hoverinfo": "z",
        "colorbar": {"thickness": 12, "outlinewidth": 0, "title": {"text": literal(objective.label), "side": "right"}},
    }

    def marks(configurations: Sequence[Configuration], heads: Sequence[str], name: str, **marker: Any) -> Json:
        across = [x.place(each[names[0]]) for each in configurations]
        up = [y.place(each[names[1]]) for each in configurations]
        tips = [
            tooltip(head, *settings_tip(predictor.study, each))
            for head, each in zip(heads, configurations, strict=True)
        ]
        outlined = {"line": {"color": INK, "width": 1}, **marker}
        return points(across, up, tips, name=name, marker=outlined, cliponaxis=False)

    good = [trial for trial in trials if trial.status == "completed"]
    bad = [trial for trial in trials if trial.status != "completed"]
    scores = [number(own_scale(objective, trial.summary.mean) if trial.summary.count else None) for trial in good]
    statuses, size = [trial.status for trial in bad], 7 if len(trials) < 300 else 4
    cross = {"color": RED, "symbol": "x", "size": size + 2}
    data = [
        heatmap,
        marks([each.configuration for each in good], scores, "measured", color="white", size=size),
        marks([each.configuration for each in bad], statuses, "aborted or failed", **cross),
        marks([best], ["The best trial"], "best", color="white", symbol="star", size=16),
    ]
    caption = f"{objective.label}: {direction(objective)}, and yellow is best. {caption}"
    caption += " Blank areas break a constraint." if constraints else ""
    return figure("Predicted surface", caption, data, x.axis, y.axis, 460)
