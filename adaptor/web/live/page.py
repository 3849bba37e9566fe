"""The dashboard's parts. Each is rendered again only when its inputs have changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from weakref import WeakKeyDictionary

from markupsafe import Markup
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from adaptor.core.formatting import counted
from adaptor.queries.status import forecast_warning, search_events_of, status_of
from adaptor.web import sections
from adaptor.web.figures.surface import axes_of, has_surface
from adaptor.web.live.control import precondition_of, refusal_of
from adaptor.web.live.study_feeds import StudyFeed, StudyFeeds
from adaptor.web.read_model import ReadModel
from adaptor.web.rendering import fingerprint, render
from adaptor.web.sections import Window, paginate
from adaptor.web.views.answer import certainty
from adaptor.web.views.state import StatusBadge, state_of
from adaptor.web.views.trials import row_of

ORDER = (
    *("answer", "approval", "now", "steering", "chooser"),
    *("effects", "trials", "trade-offs", "rollout", "confirmation", "surface", "timeline", "studies"),
)

_render_cache: WeakKeyDictionary[ReadModel, dict[str, tuple[Hashable, Markup]]] = WeakKeyDictionary()


class View(BaseModel):
    """What the reader has selected. The fields from `situations` to `lines` are page numbers."""

    model_config = ConfigDict(frozen=True)

    study: str | None = None
    across: str = ""
    up: str = ""
    all_trials: bool = True
    all_lines: bool = False
    search: int | None = None
    situations: NonNegativeInt = 0
    open: NonNegativeInt = 0
    baselines: NonNegativeInt = 0
    jobs: NonNegativeInt = 0
    trials: NonNegativeInt = 0
    lines: NonNegativeInt = 0
    seen: str = ""
    """The digests of the parts that the page has."""


def parts_of(feeds: StudyFeeds, view: View) -> dict[str, Markup]:
    feed = feeds.feed(view.study)
    parts = dict.fromkeys(ORDER, Markup())
    parts["studies"] = render("studies", others=[name for name in feeds.names() if name != feed.name])
    with feed.read_model() as read_model:
        outage = feed.outage
        state = StatusBadge("Store unreachable", "bad") if outage else state_of(read_model)
        refusal = "No action can be sent while the store is unreachable." if outage else refusal_of(feed, read_model)
        precondition = precondition_of(read_model)
        parts["top"] = render("top", read_model=read_model, state=state, may_act=not refusal, precondition=precondition)
        parts["alerts"] = render("alerts", state=state, outage=outage)
        if read_model.state.entries:
            parts |= _journal_parts(feed, read_model, view, refusal)
        elif not outage:
            parts["answer"] = render("empty", study=feed.study, live=True)
    return {name: Markup(html.strip()) for name, html in parts.items()}


def _journal_parts(feed: StudyFeed, read_model: ReadModel, view: View, refusal: str | None) -> dict[str, Markup]:
    parts, cache = {}, _render_cache.setdefault(read_model, {})
    search = read_model.searches.get(view.search or 0) or read_model.current

    def part(name: str, render_part: Callable[[], Markup], *inputs: Hashable) -> None:
        key = read_model.state.entries, read_model.killed, read_model.deleted, refusal, search, *inputs
        if name not in cache or cache[name][0] != key:
            cache[name] = key, render_part()
        parts[name] = cache[name][1]

    moment = read_model.progress.at if read_model.progress else None
    lines = Window(15, view.lines, view.all_lines, live=True)
    part("answer", lambda: sections.answer(read_model, Window(10, view.situations, live=True)), view.situations)
    part("approval", lambda: _approval(read_model, not refusal))
    part("now", lambda: _now(read_model, view, not refusal), moment, view.open)
    part("steering", lambda: _steering(read_model, view, refusal), view.jobs, view.baselines)
    part("timeline", lambda: sections.timeline(read_model, lines), lines)
    if search:
        moment = moment if search.search_state.open_trials else None
        rows, listed = Window(12, view.trials, view.all_trials, live=True), reversed(read_model.searches.values())
        chooser = {"searches": list(listed), "current": read_model.current, "chosen": view.search}
        part("chooser", lambda: render("chooser", **chooser), view.search)
        part("effects", lambda: sections.effects_of(search))
        part("trials", lambda: sections.trials_of(read_model, search, rows), moment, rows)
        part("trade-offs", lambda: sections.trade_offs_of(read_model, search, Window(1000, live=True), not refusal))
        part("rollout", lambda: sections.rollout_of(read_model, search), moment)
        part("confirmation", lambda: sections.confirmation_of(search))
        if has_surface(read_model.state, search):
            axes = tuple(axes_of(search, [view.across, view.up]))
            figure, delay = feed.surfaces.figure((search.number, axes))
            parts["surface"] = sections.surface_of(search, figure, axes, delay)
    return parts


def _approval(read_model: ReadModel, may_act: bool) -> Markup:
    study, awaiting = read_model.state.study, status_of(read_model.state).awaiting
    approvals = [(each, certainty(study.objective, study.promotion.alpha, each.verdict)) for each in awaiting]
    return render("approval", study=study, awaiting=approvals, may_act=may_act)


def _now(read_model: ReadModel, view: View, may_act: bool) -> Markup:
    state = read_model.state
    study, here = state.study, state.current_search
    waiting = [trial for search in state.searches if search is not here for trial in search.open_trials]
    shown = paginate(Window(6, view.open, live=True), [*here.open_trials, *waiting])
    idle = state.paused or state.held or state.run_end
    rows = [
        (row_of(read_model, study, trial), not idle and trial.started.situation == here.situation)
        for trial in shown.items
    ]
    searching = here.open_trials and not here.end_entry and not here.by_hand
    budget = "" if study.search.is_deadline_only else f", of at most {state.round.budget:,}"
    budget = f", with {events}" if (events := search_events_of(state)) else budget
    summary = f"The search has begun {counted(len(here.proposed), 'trial')}{budget}." if searching else ""
    summary += " A trial of another situation waits until that situation returns." if waiting else ""
    several = state.run.workers > 1
    return render("now", study=study, shown=shown, rows=rows, summary=summary, may_act=may_act, side_by_side=several)


def _steering(read_model: ReadModel, view: View, refusal: str | None) -> Markup:
    state = read_model.state
    status = status_of(state)
    earlier = [
        (fingerprint(f"{each.situation}{to}"), each.situation, to, each.configurations)
        for each in status.baselines
        for to in reversed(range(len(each.configurations) - 1))
    ]
    return render(
        "steering",
        study=state.study,
        baseline=state.baseline,
        status=status,
        warning=forecast_warning(status.forecast) if status.forecast else "",
        rollbacks=paginate(Window(5, view.baselines, live=True), earlier),
        shown=paginate(Window(8, view.jobs, live=True), status.queue),
        refusal=refusal,
        may_resend=not (refusal or read_model.running) and (read_model.killed or state.undelivered),
    )
