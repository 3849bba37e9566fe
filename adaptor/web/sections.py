"""The parts of a page, as HTML. The report and the dashboard differ only in what they ask for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

from markupsafe import Markup

from adaptor.core.reasons import Reason
from adaptor.queries.model_text import CHANGE_HEADINGS, change_rows, findings
from adaptor.search.anova_model import without_inactive
from adaptor.stats.anova.model import Cell, Model
from adaptor.study.objective import Objective
from adaptor.web.figures import confirmation, effects, rollout, trials
from adaptor.web.figures.base import Figure
from adaptor.web.figures.trade_offs import most_telling, trade_off_data
from adaptor.web.read_model import ReadModel, SearchRecord
from adaptor.web.rendering import fingerprint, render
from adaptor.web.views.answer import answer_of, certainty
from adaptor.web.views.trade_offs import FILE_PLACEHOLDER, metrics_of, points_of
from adaptor.web.views.trials import row_of

Item = TypeVar("Item")


@dataclass(frozen=True, slots=True)
class Window:
    """Which rows of a long list to show."""

    size: int
    page: int = 0
    everything: bool = True
    live: bool = False
    """Whether the reader can turn pages, as on the dashboard."""


@dataclass(frozen=True, slots=True)
class ListPage(Generic[Item]):
    items: Sequence[Item]
    start: int
    total: int
    window: Window


def paginate(window: Window, items: Sequence[Item]) -> ListPage[Item]:
    start = min(window.page, max(len(items) - 1, 0) // window.size) * window.size
    return ListPage(items[start : start + window.size], start, len(items), window)


def answer(read_model: ReadModel, window: Window) -> Markup:
    found = answer_of(read_model)
    return render("answer", study=read_model.state.study, answer=found, shown=paginate(window, found.situations))


def model_view(
    key: str, model: Model | None, cells: Sequence[Cell], objective: Objective, grouping: effects.Grouping
) -> Markup:
    if model is None or not model.effects:
        return render("effects", model=None, notes=model.notes if model else ())
    return render(
        "effects",
        key=key,
        model=model,
        objective=objective,
        findings=findings(model, objective),
        headings=CHANGE_HEADINGS,
        changes=change_rows(model, objective),
        ranking=effects.ranking(model),
        shapes=effects.shapes(model, cells, objective, grouping),
    )


def effects_of(search: SearchRecord) -> Markup:
    search_state, study = search.search_state, search.study
    known = [cell for cell in search.round.knowledge if cell.situation == search_state.situation]
    tried = (each for each in search_state.outcomes() if each.phase != "confirmation" and each.summary.count)
    cells = [*known, *(Cell(search_state.situation, each.configuration, each.summary) for each in tried)]
    if search_state.control.count and not (search_state.model and search_state.model.has_effect_sizes):
        cells.append(Cell(search_state.situation, search_state.trials[0].started.baseline, search_state.control))
    # Situations differ in level, so their cells cannot share a plot. The situation with the most cells is plotted.
    for situation in search_state.model.borrowed if search_state.model else ():
        borrowed = [cell for cell in search.round.knowledge if cell.situation == situation]
        cells = borrowed if len(borrowed) > len(cells) else cells
    cells = list(without_inactive(study, cells))
    grouping = partial(effects.as_modelled, study)
    return model_view(f"s{search.number}", search_state.model, cells, study.objective, grouping)


def trials_of(read_model: ReadModel, search: SearchRecord, window: Window) -> Markup:
    every = search.trials
    incomplete = [trial for trial in every if trial.ended and trial.ended.status != "completed"]
    listed = every if window.everything and (window.live or len(every) <= window.size or not incomplete) else incomplete
    shown = paginate(window, listed[::-1])
    return render(
        "trials",
        search=search,
        boxes=trials.by_stage(read_model, search),
        best=trials.best_so_far(search),
        shown=shown,
        rows=[row_of(read_model, search.study, trial) for trial in shown.items],
        incomplete=len(incomplete),
        only_incomplete=listed is incomplete,
    )


def trade_offs_of(read_model: ReadModel, search: SearchRecord, window: Window, may_act: bool = False) -> Markup:
    """It is empty until a trial has ended, and in a study that measures only one thing."""
    metrics = metrics_of(search.study)
    if len(metrics) < 2 or not (points := points_of(read_model, search, metrics)):
        return Markup()
    shown, has_every_front = most_telling(points, window.size)
    state = read_model.state
    may_act = may_act and search.search_state.situation == state.situation
    # The dashboard keeps an element while its id stays, and with it the reader's choice of axes.
    key = fingerprint(repr([each.label for each in metrics])) if window.live else search.number
    return render(
        "trade_offs",
        key=f"s{key}-trade-offs",
        study=state.study,
        search=search,
        metrics=metrics,
        data=trade_off_data(read_model, search, metrics, shown, may_act),
        stopped_as_worse=sum(ended.code is Reason.INFERIOR for _, ended in search.search_state.ended),
        left_out=len(points) - len(shown),
        has_every_front=has_every_front,
        placeholder="" if read_model.file else FILE_PLACEHOLDER,
    )


def rollout_of(read_model: ReadModel, search: SearchRecord) -> Markup:
    guardrails = [rollout.guardrail_costs(read_model, search, index) for index in range(len(search.study.guardrails))]
    return render("rollout", search=search, share=rollout.share(read_model, search), guardrails=guardrails)


def confirmation_of(search: SearchRecord) -> Markup:
    study, search_state = search.study, search.search_state
    confirmations = [trial for trial in search_state.trials if trial.started.phase == "confirmation"]
    verdicts = [
        (f"{'recheck' if trial.started.recheck else 'trial'} {trial.started.trial}", trial.ended.verdict)
        for trial in confirmations
        if trial.ended and trial.ended.verdict
    ]
    tested = search_state.confirmation.verdict if search_state.confirmation else None
    return render(
        "confirmation",
        search=search,
        verdict=search_state.verdict or (search_state.awaiting.verdict if search_state.awaiting else None),
        under_way=any(not trial.ended for trial in confirmations),
        rechecked=any(trial.started.recheck for trial in confirmations),
        tested=tested,
        certainty=certainty(study.objective, study.promotion.alpha, tested) if tested else "",
        figure=confirmation.intervals(verdicts, study.objective, study.promotion.alpha, study.min_effect),
    )


def surface_of(search: SearchRecord, figure: Figure | None, axes: Sequence[str] = (), delay: str = "") -> Markup:
    """With `axes`, the page lets the reader choose other parameters. `delay` says why there is no figure yet."""
    return render("surface", search=search, figure=figure, axes=axes, delay=delay)


def timeline(read_model: ReadModel, window: Window) -> Markup:
    everything = window.everything and (window.live or len(read_model.lines) <= window.size)
    lines = [line for line in reversed(read_model.lines) if everything or line.tone != "routine"]
    return render("timeline", shown=paginate(window, lines), everything=everything)
