"""Over time: the candidates' share of the traffic, and each guardrail against the boundary that aborts a trial."""

from __future__ import annotations

from itertools import accumulate

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers
from adaptor.loop.knowledge.journal import GuardrailReading
from adaptor.loop.knowledge.search_state import Trial
from adaptor.queries.guardrail_text import bound_name
from adaptor.stats.inference import guardrails as tests
from adaptor.stats.running import Summaries
from adaptor.study.guardrail import Guardrail
from adaptor.web.figures.axes import axis, axis_limits
from adaptor.web.figures.base import Figure, Json, figure, invisible_points, line, plot_time, points, thinned, tooltip
from adaptor.web.figures.colours import BLUE, GREY, INK, RED
from adaptor.web.formatting import time_zone
from adaptor.web.read_model import ReadModel, SearchRecord

MAX_PATHS = 40


def share(read_model: ReadModel, search: SearchRecord) -> Figure | None:
    if not search.shares:
        return None
    last = [(max(read_model.latest, search.shares[-1][0]), search.shares[-1][1])] if search.shares[-1][1] else []
    changes = [*search.shares, *last]
    side_by_side = max(level for _, level in changes) > 1
    # The share dips briefly between two trials, which would blur the plot of a long sweep.
    changes = changes if len(changes) < 400 else _peaks(changes, 400)
    curve = line([plot_time(time) for time, _ in changes], [level for _, level in changes], "", BLUE, shape="hv")
    curve |= {"fill": "tozeroy", "fillcolor": "rgba(31,102,179,.12)", "hoverinfo": "x+y"}
    if side_by_side:
        caption, y = "How many trials ran side by side.", axis("trials", rangemode="tozero", tickformat="d")
        return figure("Trials at once", caption, [curve, _span(read_model, search)], _time_axis(), y, 220)
    caption = "A candidate starts on a small part of the traffic, and gets more only while it does no harm."
    if not search.study.rollout.splits_traffic:
        caption = "The whole system changes at once: at 100% it runs a candidate, and at 0% the baseline."
        caption += " In each trial they take turns, so that drift affects both." if search.study.rollout.blocks else ""
    y = axis("candidate's share", tickformat=".0%", rangemode="tozero")
    return figure("Share of the traffic", caption, [curve, _span(read_model, search)], _time_axis(), y, 220)


def guardrail_costs(read_model: ReadModel, search: SearchRecord, index: int) -> Figure | None:
    guardrail = search.study.guardrails[index]
    seen = [(trial, each.readings[index]) for trial in search.trials if (each := read_model.measured(trial))]
    seen = thinned([(trial, reading) for trial, reading in seen if reading.candidate.count])
    if not seen:
        return None
    ends = [plot_time(_end_of(read_model, trial)) for trial, _ in seen]
    span = [plot_time(seen[0][0].started.at.time), max(ends)]
    finals = [reading.candidate.mean for _, reading in seen]
    tips = [
        tooltip(f"Trial {trial.started.trial}: {guardrail.show(cost)}", (trial.ended and trial.ended.reason) or "")
        for (trial, _), cost in zip(seen, finals, strict=True)
    ]
    aborted = [place for place, (trial, _) in enumerate(seen) if trial.ended and trial.ended.status == "aborted"]
    data = _paths(read_model, guardrail, index, seen[-MAX_PATHS:]) if guardrail.is_plain else []
    word, bound = bound_name(guardrail), guardrail.bound
    if bound is not None:
        data.append(line(span, [bound] * 2, f"{word} ({guardrail.show(bound)})", INK, dash="dash", width=1))
    limits = [reading.limit for _, reading in seen]
    if guardrail.worse_by:
        dash = {"color": RED, "symbol": "line-ew-open", "size": 16, "line": {"width": 2}}
        data.append(points(ends, limits, name=f"{word} in that trial", marker=dash))
    dot = {"color": BLUE, "size": 6 if guardrail.is_plain else 8}
    data.append(points(ends, finals, tips, name="candidate", marker=dot, showlegend=not guardrail.is_plain))
    if beside := [place for place, (_, reading) in enumerate(seen) if reading.control.count]:
        heights, marker = [seen[place][1].control.mean for place in beside], {"color": GREY, "symbol": "diamond"}
        data.append(points([ends[place] for place in beside], heights, name="baseline", marker=marker))
    if aborted:
        when, height, why = (np.take(column, aborted).tolist() for column in (ends, finals, tips))
        cross = {"color": RED, "symbol": "x", "size": 10}
        data.append(points(when, height, why, name="aborted, for any reason", marker=cross))
    y = axis(guardrail.label)
    y |= {"tickformat": ".3~%"} if guardrail.statistic == "rate" else {}
    if guardrail.statistic == "rate" and guardrail.is_plain:
        top = max(2.5 * (bound or 0), 1.15 * max(finals), 0.01)
        y |= axis_limits(-0.03 * top, min(top, 1.05))
    data.append(_span(read_model, search, finals[0] if bound is None else bound))
    return figure(f"Guardrail: {guardrail.label}", _caption(guardrail, len(seen)), data, _time_axis(), y, 320)


def _caption(guardrail: Guardrail, trials: int) -> str:
    if not guardrail.is_plain:
        return (
            f"It must be {guardrail.requirement}. A dot is a trial's value at its end. A trial is aborted only once "
            f"it is significantly beyond its {bound_name(guardrail)}, so a dot can lie beyond it without an abort."
        )
    return (
        "A trial is aborted when its cost crosses the boundary, which approaches the limit as events come in. "
        "Events that depend on each other, or a baseline that is itself over the limit, can raise the boundary. "
        "The checks are drawn evenly spaced within each step."
    ) + (f" The last {MAX_PATHS} trials are drawn in full." if trials > MAX_PATHS else "")


def _paths(
    read_model: ReadModel, guardrail: Guardrail, index: int, seen: list[tuple[Trial, GuardrailReading]]
) -> list[Json]:
    """Each trial's cost at its looks, and the abort boundary. Only a plain ceiling records its looks."""
    times: list[str | None] = []
    costs: list[float | None] = []
    bounds: list[float | None] = []
    for trial, reading in seen:
        last = reading.candidate
        path = [*(each for each in reading.path if each[0] < last.count), (last.count, last.mean, last.squares)]
        looks = Summaries(*map(np.array, zip(*path, strict=True)))
        times += [*map(plot_time, _times_of(read_model, trial, looks.count)), None]
        costs += [*looks.mean.tolist(), None]
        bounds += [*boundary(guardrail, looks, trial.started.levels[index]).tolist(), None]
    return [
        line(times, costs, "candidate so far", BLUE),
        line(times, bounds, "abort boundary", RED, dash="dot", width=1.5),
    ]


def boundary(guardrail: Guardrail, looks: Summaries, level: float) -> Floats:
    """The lowest cost that aborts a trial at each look, for independent events. It is NaN where no cost does."""
    counts, limit = looks.count, guardrail.limit
    if limit is None:
        return np.full(len(counts), np.nan)
    if guardrail.statistic == "mean":
        spread = np.sqrt(looks.squares / np.maximum(counts - 1, 1) / counts)
        return np.asarray(limit - special.stdtrit(counts - 1, level) * spread)
    test = tests.projected_rate_over_limit if guardrail.rule == "paper" else tests.rate_over_limit
    # Bisection for the smallest count of bad events that is significant.
    passes, aborts = np.zeros_like(counts), counts + 1
    while (unsettled := aborts - passes > 1).any():
        hits = (passes + aborts) // 2
        over = test(Summaries(counts, hits / counts, np.zeros(len(counts))), limit) <= level
        passes, aborts = np.where(unsettled & ~over, hits, passes), np.where(unsettled & over, hits, aborts)
    return np.where(aborts <= counts, aborts / counts, np.nan)


def _times_of(read_model: ReadModel, trial: Trial, counts: Integers) -> list[float]:
    """Interpolates the time of each look, because the journal records only the start of each step."""
    starts = read_model.step_times[trial.started.trial]
    sizes = [step.candidate for step in trial.started.steps]
    marks = np.minimum([*accumulate(sizes[: len(starts) - 1], initial=0), counts[-1]], counts[-1])
    # Slightly below each count, so that a step's last look is not placed after a period of the control.
    times: list[float] = np.interp(counts - 1e-6, marks, [*starts, _end_of(read_model, trial)]).tolist()
    return times


def _end_of(read_model: ReadModel, trial: Trial) -> float:
    return trial.ended.at.time if trial.ended else read_model.latest


def _peaks(changes: list[tuple[float, float]], bins: int) -> list[tuple[float, float]]:
    times, levels = np.array(changes).T
    starts = np.linspace(times[0], times[-1], bins)
    places = np.maximum(np.searchsorted(np.maximum.accumulate(times), starts, "right") - 1, 0)
    return list(zip(starts.tolist(), np.maximum.reduceat(levels, places).tolist(), strict=True))


def _span(read_model: ReadModel, search: SearchRecord, height: float = 0.0) -> Json:
    """Invisible points that give all of a search's plots the same time range."""
    first, last = search.trials[0].started.at.time, max(_end_of(read_model, trial) for trial in search.trials)
    return invisible_points([plot_time(first), plot_time(last)], [height, height])


def _time_axis() -> Json:
    return axis(f"time ({time_zone()})", type="date", showgrid=False, tickangle=0)
