"""What each trial measured, and the best so far."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import counted, number, spelled
from adaptor.loop.knowledge.journal import ArmRecord
from adaptor.loop.knowledge.search_state import Trial
from adaptor.queries.objective_text import own_scale
from adaptor.study import Study
from adaptor.study.objective import Objective
from adaptor.study.situations import hashable_key
from adaptor.web.figures.axes import axis, metric_axis, quantile_axis
from adaptor.web.figures.base import Figure, Json, figure, line, literal, points, thinned, tooltip
from adaptor.web.figures.colours import BLUE, GREEN, GREY, INK, RED
from adaptor.web.read_model import ReadModel, SearchRecord
from adaptor.web.views.trials import stage_of

MAX_BOXES, MAX_STAGES, MAX_TOOLTIP_PARAMETERS = 60, 8, 8


def boxes(places: Sequence[int], quantiles: Sequence[Sequence[float]], name: str, **more: object) -> Json:
    marks = zip(("lowerfence", "q1", "median", "q3", "upperfence"), zip(*quantiles, strict=True), strict=True)
    return {"type": "box", "x": places, "name": literal(name, 44), "hoverinfo": "skip", **dict(marks), **more}


def by_stage(read_model: ReadModel, search: SearchRecord) -> Figure | None:
    study, objective = search.study, search.study.objective
    arms = [(trial, seen.candidate, seen.control) for trial in search.trials if (seen := read_model.measured(trial))]
    measured = thinned([each for each in arms if _height(objective, each[1]) is not None])
    if not measured:
        return None
    has_spread = 2 * sum(arm.plain.count > 1 for _, arm, _ in measured) >= len(measured)
    # The events' quartiles say nothing about a formula, and would hide a percentile in the tail.
    as_boxes = objective.is_mean and len(measured) <= MAX_BOXES and has_spread
    few_stages = len({stage_of(trial.started) for trial, _, _ in measured}) <= MAX_STAGES
    stages: dict[str, list[tuple[Trial, ArmRecord]]] = defaultdict(list)
    for trial, arm, _ in measured:
        stages[stage_of(trial.started) if few_stages else trial.started.phase].append((trial, arm))
    data = []
    for stage, members in stages.items():
        places = [trial.started.trial for trial, _ in members]
        if as_boxes:
            data.append(boxes(places, [arm.quantiles for _, arm in members], stage, width=0.55, line={"width": 1.5}))
        else:
            data.append(
                _markers(study, members, name=literal(stage, 44), marker={"size": 5 if len(measured) > 200 else 8})
            )
    if as_boxes:
        data.append(_markers(study, [(trial, arm) for trial, arm, _ in measured], marker={"opacity": 0, "color": INK}))
    levels = [(trial.started.trial, _height(objective, control)) for trial, _, control in measured]
    if controls := [(trial, level) for trial, level in levels if level is not None]:
        marker = {"symbol": "diamond", "size": 7 if len(measured) <= MAX_BOXES else 4, "color": INK}
        beside, heights = zip(*controls, strict=True)
        name = "baseline's median beside it" if objective.is_mean else "baseline beside it"
        data.append(points(beside, heights, name=name, marker=marker))
    cut = [(trial, arm) for trial, arm, _ in measured if trial.ended and trial.ended.status != "completed"]
    if cut:
        data.append(_markers(study, cut, name="aborted or cut short", marker={"symbol": "x", "size": 10, "color": RED}))
    box_caption = "A box spans the middle half of a trial's events, and its whiskers 5% to 95%."
    caption = box_caption if as_boxes else f"A point is a trial's {'median' if objective.is_mean else objective.label}."
    if blank := sum(bool(trial.ended) and _height(objective, arm) is None for trial, arm, _ in arms):
        caption += f" The table also has {counted(blank, 'trial')} that measured nothing."
    x, y = _trial_axis(search), (quantile_axis if objective.is_mean else metric_axis)(objective)
    return figure("Each trial", caption, data, x, y, 330 + 15 * len(stages), showlegend=True)


def best_so_far(search: SearchRecord) -> Figure | None:
    search_state, objective = search.search_state, search.study.objective
    outcomes = list(zip((started.trial for started, _ in search_state.ended), search_state.outcomes(), strict=True))
    outcomes = sorted((pair for pair in outcomes if pair[1].phase != "confirmation"), key=lambda pair: pair[0])
    stopped = (each for _, each in outcomes if each.harmful or each.status == "aborted")
    disqualified = {hashable_key(each.configuration) for each in stopped}
    scores = [
        (trial, own_scale(objective, each.summary.mean))
        for trial, each in outcomes
        if each.status == "completed" and each.summary.count and hashable_key(each.configuration) not in disqualified
    ]
    if not scores:
        return None
    records = scores[:1]
    for trial, score in scores:
        if objective.sign * score < objective.sign * records[-1][1]:
            records.append((trial, score))
    records, ends = thinned(records), [outcomes[0][0], outcomes[-1][0]]
    places, heights = map(list, zip(*thinned(scores), strict=True))
    tips = [tooltip(f"Trial {trial}: {number(score)}") for trial, score in zip(places, heights, strict=True)]
    steps = [*records, (ends[1], records[-1][1])]
    data = [
        points(places, heights, tips, name="trial", marker={"color": BLUE, "opacity": 0.45, "size": 6}),
        line([trial for trial, _ in steps], [score for _, score in steps], "best so far", GREEN, shape="hv"),
    ]
    if search_state.control.count:
        level = own_scale(objective, search_state.control.mean)
        data.append(line([ends[0] - 0.4, ends[1] + 0.4], [level, level], "baseline", GREY, dash="dash"))
    caption = (
        f"For each completed trial, {objective.subject}, corrected for drift where it had a control. "
        f"Trial {records[-1][0]:,} leads with {number(records[-1][1])}. A lead is partly noise, so the search may "
        "choose another trial, and only a confirmation can promote one."
    )
    return figure("Best so far", caption, data, _trial_axis(search), metric_axis(objective))


def settings_tip(study: Study, configuration: Configuration) -> list[str]:
    active = study.conditions.without_inactive(configuration)
    return [f"{name} = {spelled(value)}" for name, value in active.items()][:MAX_TOOLTIP_PARAMETERS]


def _height(objective: Objective, arm: ArmRecord) -> float | None:
    """Where an arm is drawn: at the median of its events for a mean, and else at the objective's value."""
    if objective.is_mean:
        return arm.quantiles[2] if arm.quantiles else None
    return arm.plain.mean if arm.plain.count else None


def _markers(study: Study, members: Sequence[tuple[Trial, ArmRecord]], **more: object) -> Json:
    objective, tips = study.objective, []
    heights = [_height(objective, arm) for _, arm in members]
    for (trial, arm), height in zip(members, heights, strict=True):
        values = f"median {number(height)}, mean {number(arm.plain.mean)}" if objective.is_mean else number(height)
        state = (trial.ended.reason or "") if trial.ended else "still open"
        settings = settings_tip(study, trial.started.configuration)
        tips.append(tooltip(f"Trial {trial.started.trial}: {values}", *settings, state))
    places = [trial.started.trial for trial, _ in members]
    return points(places, heights, tips, "markers", **{"showlegend": "name" in more, **more})


def _trial_axis(search: SearchRecord) -> Json:
    span = search.trials[-1].started.trial - search.number
    return axis("trial", showgrid=False, tickformat=",d", **({"dtick": 1} if span < 16 else {}))
