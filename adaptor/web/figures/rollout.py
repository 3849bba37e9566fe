"""Over time: the candidates' share of the traffic, and each guardrail against the boundary that aborts a trial."""

from __future__ import annotations

from itertools import accumulate

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers
from adaptor.loop.knowledge.search_state import Trial
from adaptor.stats.inference import guardrails as tests
from adaptor.stats.running import Summaries
from adaptor.study.sections import Guardrail
from adaptor.web.figures.base import (
    BLUE,
    GREY,
    INK,
    RED,
    Figure,
    Json,
    axis,
    clock,
    figure,
    line,
    points,
    spanning,
    thinned,
    tip,
    unseen,
)
from adaptor.web.formatting import zone
from adaptor.web.read_model import ReadModel, SearchRecord

MOST_PATHS = 40


def share(read_model: ReadModel, search: SearchRecord) -> Figure | None:
    if not search.shares:
        return None
    last = [(max(read_model.latest, search.shares[-1][0]), search.shares[-1][1])] if search.shares[-1][1] else []
    changes = [*search.shares, *last]
    side_by_side = max(level for _, level in changes) > 1
    # Between two trials of a sweep the level dips for an instant, which would only blur a long one.
    changes = changes if len(changes) < 400 else _peaks(changes, 400)
    curve = line([clock(time) for time, _ in changes], [level for _, level in changes], "", BLUE, shape="hv")
    curve |= {"fill": "tozeroy", "fillcolor": "rgba(31,102,179,.12)", "hoverinfo": "x+y"}
    if side_by_side:
        caption, y = "How many trials ran side by side.", axis("trials", rangemode="tozero", tickformat="d")
        return figure("Trials at once", caption, [curve, _span(read_model, search)], _time_axis(), y, 220)
    caption = "A candidate starts on a small part of the traffic, and gets more only while it does no harm."
    if not search.study.rollout.splits_traffic:
        caption = "The whole system changes at once: at 100% it runs a candidate, and at 0% the baseline."
    y = axis("candidate's share", tickformat=".0%", rangemode="tozero")
    return figure("Share of the traffic", caption, [curve, _span(read_model, search)], _time_axis(), y, 220)


def guardrail(read_model: ReadModel, search: SearchRecord, index: int) -> Figure | None:
    rail = search.study.guardrails[index]
    seen = [
        (trial, each.readings[index]) for trial in search.search_state.trials if (each := read_model.measured(trial))
    ]
    seen = thinned([(trial, reading) for trial, reading in seen if reading.candidate.count])
    if not seen:
        return None
    times: list[str | None] = []
    costs: list[float | None] = []
    bounds: list[float | None] = []
    for trial, reading in seen[-MOST_PATHS:]:
        last = reading.candidate
        path = [*(each for each in reading.path if each[0] < last.count), (last.count, last.mean, last.squares)]
        looks = Summaries(*map(np.array, zip(*path, strict=True)))
        times += [*map(clock, _times_of(read_model, trial, looks.count)), None]
        costs += [*looks.mean.tolist(), None]
        bounds += [*boundary(rail, looks, trial.started.levels[index]).tolist(), None]
    ends = [clock(_end_of(read_model, trial)) for trial, _ in seen]
    span = [clock(seen[0][0].started.at.time), max(ends)]
    finals = [reading.candidate.mean for _, reading in seen]
    tips = [
        tip(f"Trial {trial.started.trial}: {rail.show(cost)}", (trial.ended and trial.ended.reason) or "")
        for (trial, _), cost in zip(seen, finals, strict=True)
    ]
    aborted = [place for place, (trial, _) in enumerate(seen) if trial.ended and trial.ended.status == "aborted"]
    data = [
        line(times, costs, "candidate so far", BLUE),
        line(times, bounds, "abort boundary", RED, dash="dot", width=1.5),
        line(span, [rail.limit] * 2, f"limit ({rail.show(rail.limit)})", INK, dash="dash", width=1),
        points(ends, finals, tips, marker={"color": BLUE, "size": 6}, showlegend=False),
    ]
    if beside := [place for place, (_, reading) in enumerate(seen) if reading.control.count]:
        heights, marker = [seen[place][1].control.mean for place in beside], {"color": GREY, "symbol": "diamond"}
        data.append(points([ends[place] for place in beside], heights, name="baseline", marker=marker))
    if aborted:
        when, height, why = (np.take(column, aborted).tolist() for column in (ends, finals, tips))
        cross = {"color": RED, "symbol": "x", "size": 10}
        data.append(points(when, height, why, name="aborted, for any reason", marker=cross))
    y = axis(rail.label)
    if rail.statistic == "rate":
        top = max(2.5 * rail.limit, 1.15 * max(finals), 0.01)
        y |= {"tickformat": ".1~%", **spanning(-0.03 * top, min(top, 1.05))}
    caption = (
        "A trial is aborted when its cost crosses the boundary, which closes in on the limit as events come in. "
        "Events that depend on each other, or a baseline that is itself over the limit, can raise the boundary. "
        "Looks are spaced evenly within each step."
    )
    caption += f" The last {MOST_PATHS} trials are drawn in full." if len(seen) > MOST_PATHS else ""
    return figure(
        f"Guardrail: {rail.label}", caption, [*data, _span(read_model, search, rail.limit)], _time_axis(), y, 320
    )


def boundary(rail: Guardrail, looks: Summaries, level: float) -> Floats:
    """The lowest cost that aborts a trial after so many independent events; NaN where none does."""
    counts = looks.count
    if rail.statistic == "mean":
        spread = np.sqrt(looks.squares / np.maximum(counts - 1, 1) / counts)
        return np.asarray(rail.limit - special.stdtrit(counts - 1, level) * spread)
    test = tests.projected_rate_over_limit if rail.rule == "paper" else tests.rate_over_limit
    passes, rings = np.zeros_like(counts), counts + 1
    while (unsettled := rings - passes > 1).any():
        hits = (passes + rings) // 2
        over = test(Summaries(counts, hits / counts, np.zeros(len(counts))), rail.limit) <= level
        passes, rings = np.where(unsettled & ~over, hits, passes), np.where(unsettled & over, hits, rings)
    return np.where(rings <= counts, rings / counts, np.nan)


def _times_of(read_model: ReadModel, trial: Trial, counts: Integers) -> list[float]:
    """The journal has a time for each step, and none for a look."""
    starts = read_model.step_times[trial.started.trial]
    sizes = [step.candidate for step in trial.started.steps]
    marks = np.minimum([*accumulate(sizes[: len(starts) - 1], initial=0), counts[-1]], counts[-1])
    # Just short of each count, so that a step's last look is not put after a turn of the control.
    times: list[float] = np.interp(counts - 1e-6, marks, [*starts, _end_of(read_model, trial)]).tolist()
    return times


def _end_of(read_model: ReadModel, trial: Trial) -> float:
    return trial.ended.at.time if trial.ended else read_model.latest


def _peaks(changes: list[tuple[float, float]], stretches: int) -> list[tuple[float, float]]:
    times, levels = np.array(changes).T
    starts = np.linspace(times[0], times[-1], stretches)
    places = np.maximum(np.searchsorted(np.maximum.accumulate(times), starts, "right") - 1, 0)
    return list(zip(starts.tolist(), np.maximum.reduceat(levels, places).tolist(), strict=True))


def _span(read_model: ReadModel, search: SearchRecord, height: float = 0.0) -> Json:
    """Gives all of a search's plots the same stretch of time."""
    first, last = (
        search.search_state.trials[0].started.at.time,
        max(_end_of(read_model, t) for t in search.search_state.trials),
    )
    return unseen([clock(first), clock(last)], [height, height])


def _time_axis() -> Json:
    return axis(f"time ({zone()})", type="date", showgrid=False, tickangle=0)
