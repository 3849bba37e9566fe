"""Which parameters matter: the ranked effects, and the shape of the strongest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean

from adaptor.core.configuration import Value
from adaptor.core.formatting import number, spelled
from adaptor.queries.objective_text import own_scale
from adaptor.search import anova_model
from adaptor.stats.anova.cell_table import CellKey, CellTable
from adaptor.stats.anova.level_means import level_means
from adaptor.stats.anova.model import Cell, Model
from adaptor.stats.anova.table import Effect
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.objective import Objective
from adaptor.web.figures.axes import axis, axis_limits, metric_axis, named_axis
from adaptor.web.figures.base import Figure, Json, figure, literal, points, tooltip
from adaptor.web.figures.colours import BLUE
from adaptor.web.formatting import p_value

MAX_RANKED, MAX_MAIN_EFFECTS, MAX_INTERACTIONS, MAX_LINES, MAX_RANGES = 10, 6, 3, 4, 5
MAX_LEVELS = 30
Grouping = Callable[[str, list[Value]], dict[Value, Value]]
"""Given a factor's name and values, returns the plotted level of each value."""
Means = dict[str, dict[Value, float]]


def name_of(effect: Effect) -> str:
    return " & ".join(effect.factors)


def ranking(model: Model) -> Figure | None:
    shown = [effect for effect in model.effects if effect.omega_squared is not None][:MAX_RANKED]
    if not shown:
        return None
    shares = [100 * max(effect.omega_squared or 0, 0) for effect in shown]
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": shares,
        "y": list(range(len(shown))),
        "marker": {"color": [BLUE if effect.is_significant else "#b9c1cb" for effect in shown]},
        "hovertext": [
            tooltip(*effect.factors, f"{share:.1f}% of the variation", _p(effect))
            for effect, share in zip(shown, shares, strict=True)
        ],
        "hoverinfo": "text",
    }
    names = named_axis("", shown, range=[len(shown) - 0.5, -0.5], fixedrange=True, ticklabelstandoff=6)
    names["ticktext"] = list(map(_tick, shown))
    caption = "The variation that each effect explains (omega squared). Grey is not significant; & is an interaction."
    x = axis("variation explained", ticksuffix="%", rangemode="tozero")
    return figure("Ranked effects", caption, [bars], x, names, 90 + 34 * len(shown))


def shapes(model: Model, cells: Sequence[Cell], objective: Objective, grouping: Grouping) -> list[Figure]:
    factors = list(dict.fromkeys(name for effect in model.effects for name in effect.factors))
    cells = [cell for cell in cells if cell.summary.count]
    if not (factors and cells):
        return []
    levels = {name: grouping(name, anova_model.values_of(name, cells)) for name in factors}
    merged: dict[CellKey, Summary] = defaultdict(Summary)
    for cell in cells:
        found = {name: levels[name][value] for name, value in cell.configuration.items() if name in levels}
        merged[tuple(map(found.get, factors))] += cell.summary
    means = {name: dict(pairs) for name, pairs in level_means(CellTable.of(factors, merged)).items() if len(pairs) > 1}
    plotted = [effect for effect in model.effects if set(effect.factors) <= set(means)]
    if model.matters is not None and not model.has_effect_sizes:
        # Without a design, a curve may show another parameter's effect.
        plotted = [effect for effect in plotted if set(effect.factors) <= set(model.matters)]
    mains = [effect for effect in plotted if len(effect.factors) == 1][:MAX_MAIN_EFFECTS]
    pairs = [effect for effect in plotted if len(effect.factors) == 2]
    pairs = [effect for effect in pairs if effect.is_significant][:MAX_INTERACTIONS] or pairs[:1]
    heights = [own_scale(objective, mean) for effect in mains for mean in means[effect.factors[0]].values()]
    margin = 0.1 * (max(heights, default=0) - min(heights, default=0))
    shared = axis_limits(min(heights) - margin, max(heights) + margin) if margin else {}
    rows = [
        ({name: level for name, level in zip(factors, key, strict=True) if level is not None}, summary.mean)
        for key, summary in merged.items()
    ]
    return [
        *(_main_effect(effect, means, objective, shared) for effect in mains),
        *(_interaction(effect, means, rows, objective) for effect in pairs),
    ]


def as_measured(_name: str, values: list[Value]) -> dict[Value, Value]:
    return _ranges(values, MAX_LEVELS)


def as_modelled(study: Study, name: str, values: list[Value]) -> dict[Value, Value]:
    """Groups values into the model's own ranges. With other ranges, a plot could contradict the ranking."""
    members: dict[Value, list[Value]] = defaultdict(list)
    for value, level in anova_model.factor_levels(study, name, values).items():
        members[level].append(value)
    return {
        value: _Range.of(min(part, key=float), max(part, key=float)) if len(part) > 1 else value
        for part in members.values()
        for value in part
    }


def _tick(effect: Effect) -> str:
    if len(name_of(effect)) <= 22:
        return literal(name_of(effect))
    first, *others = effect.factors
    lines = effect.factors if len(others) < 2 else [first, f"{len(others)} more"]
    return " &amp;<br>".join(literal(name, 28) for name in lines)


def _ranges(values: Iterable[Value], limit: int) -> dict[Value, Value]:
    distinct = set(values)
    if len(distinct) <= limit or any(isinstance(value, str) for value in distinct):
        return {value: value for value in distinct}
    ordered, count = sorted(distinct, key=float), min(limit, MAX_RANGES)
    parts = [ordered[len(ordered) * part // count : len(ordered) * (part + 1) // count] for part in range(count)]
    return {value: span for part in parts for span in [_Range.of(part[0], part[-1])] for value in part}


class _Range(float):
    """A range of values, which sorts by its lowest."""

    high: float

    @classmethod
    def of(cls, low: Value, high: Value) -> _Range:
        span = cls(low)
        span.high = high.high if isinstance(high, _Range) else float(high)
        return span


def _label(level: Value) -> str:
    if isinstance(level, _Range) and level.high > level:
        ends = (number(float(f"{end:.3g}") if abs(end) < 1000 else end) for end in (level, level.high))
        return "\N{EN DASH}".join(ends)
    return f"{level:.6g}" if isinstance(level, float) else spelled(level)


def _main_effect(effect: Effect, means: Means, objective: Objective, shared: Json) -> Figure:
    (name,) = effect.factors
    labels, heights = list(map(_label, means[name])), [own_scale(objective, mean) for mean in means[name].values()]
    tips = [tooltip(f"{name} = {label}", number(height)) for label, height in zip(labels, heights, strict=True)]
    curve = points(list(range(len(labels))), heights, tips, "lines+markers", marker={"size": 8})
    caption = f"Main effect, {_p(effect)}."
    return figure(name, caption, [curve], named_axis(name, labels), metric_axis(objective, **shared), 300)


def _interaction(
    effect: Effect, means: Means, rows: Sequence[tuple[dict[str, Value], float]], objective: Objective
) -> Figure:
    across, lined = sorted(effect.factors, key=lambda name: -len(means[name]))
    centres = {name: fmean(own.values()) for name, own in means.items() if name not in effect.factors}
    lines = _ranges(means[lined], MAX_LINES)
    drawn = list(dict.fromkeys(lines[level] for level in means[lined]))
    found: dict[tuple[Value, Value], list[float]] = defaultdict(list)
    for levels, mean in rows:
        if lined in levels and across in levels:
            others = sum(means[name][levels[name]] - centre for name, centre in centres.items() if name in levels)
            found[lines[levels[lined]], levels[across]].append(mean - others)
    curves = []
    for level in drawn[: 2 * MAX_LINES]:
        seen = [(place, each) for place, each in enumerate(means[across]) if (level, each) in found]
        heights = [own_scale(objective, fmean(found[level, each])) for _, each in seen]
        tips = [
            tooltip(f"{lined} = {_label(level)}", f"{across} = {_label(each)}", number(height))
            for (_, each), height in zip(seen, heights, strict=True)
        ]
        curves.append(points([place for place, _ in seen], heights, tips, "lines+markers", name=literal(_label(level))))
    some = f" (the first {2 * MAX_LINES})" if len(drawn) > 2 * MAX_LINES else ""
    caption = f"Interaction, {_p(effect)}. A line for each {lined}{some}; parallel lines would mean none."
    x = named_axis(across, list(map(_label, means[across])))
    return figure(name_of(effect), caption, curves, x, metric_axis(objective), 300)


def _p(effect: Effect) -> str:
    if effect.p is None:
        return "not tested"
    name, shown = ("p", p_value(effect.p)) if effect.adjusted_p is None else ("Holm's p", p_value(effect.adjusted_p))
    doubt = "" if effect.is_significant else ": it could be chance"
    return f"{name} {'' if shown.startswith('<') else '= '}{shown}{doubt}"
