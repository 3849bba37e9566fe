"""A test's interval, against no gain and against the smallest gain that counts."""

from __future__ import annotations

from collections.abc import Sequence

from adaptor.queries.objective_text import amount, gain
from adaptor.stats.inference.verdict import Verdict
from adaptor.study.objective import Objective
from adaptor.web.figures.axes import axis, named_axis
from adaptor.web.figures.base import Figure, figure, invisible_points, line, literal, points, tooltip
from adaptor.web.figures.colours import GREEN, GREY, INK, ORANGE
from adaptor.web.formatting import clipped


def intervals(
    verdicts: Sequence[tuple[str, Verdict]], objective: Objective, alpha: float, min_effect: float
) -> Figure | None:
    tested = [(name, each) for name, each in verdicts if each.interval and each.difference is not None]
    if not tested:
        return None
    unit = "%" if objective.transform == "log" else ""
    needed, height = gain(objective, -objective.sign * min_effect), [-0.5, len(tested) - 0.5]
    data = [
        invisible_points([0], [0]),
        line([0, 0], height, "no gain", INK, width=1),
        line([needed] * 2, height, f"min_effect ({float(f'{needed:.2g}') + 0.0:g}{unit})", ORANGE, dash="dash"),
    ]
    for place, (_, verdict) in enumerate(tested):
        colour, difference = GREEN if verdict.better else GREY, verdict.difference or 0.0
        ends = [gain(objective, end) for end in verdict.interval or ()]
        tips = [tooltip(amount(objective, end)) for end in verdict.interval or ()]
        bar = {"line": {"color": colour, "width": 4}, "marker": {"symbol": "line-ns-open", "size": 12}}
        data.append(points(ends, [place] * 2, tips, "lines+markers", showlegend=False, **bar))
        label = {"text": [literal(amount(objective, difference))], "textposition": "top center", "cliponaxis": False}
        dot = {"marker": {"color": colour, "size": 13}, "showlegend": False}
        data.append(points([gain(objective, difference)], [place], (), "markers+text", **dot, **label))
    caption = (
        f"The dot is the measured gain, and the bar its {100 - 200 * alpha:g}% interval. To win, the bar must lie "
        "right of no gain, and the dot right of min_effect, the smallest gain that is worth a change."
    )
    x = axis(f"gain in {clipped(objective.label, 18)} (right is better)", ticksuffix=unit)
    y = named_axis("", [name for name, _ in tested], fixedrange=True)
    return figure("Gain over the baseline", caption, data, x, y, 150 + 50 * len(tested))
