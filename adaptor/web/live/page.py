"""The dashboard's parts. Each is written again only when what it shows has changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from weakref import WeakKeyDictionary

from markupsafe import Markup
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from adaptor.standing import standing_of, warning_of
from adaptor.web import sections
from adaptor.web.chronicle import Chronicle
from adaptor.web.figures.surface import axes_of, has_surface
from adaptor.web.live.desk import premise_of, refusal_of
from adaptor.web.live.followed import Followed, Library
from adaptor.web.rendering import fingerprint, render
from adaptor.web.sections import Window, through
from adaptor.web.views.answer import certainty
from adaptor.web.views.state import State, state_of
from adaptor.web.views.trials import row_of
from adaptor.words import counted

ORDER = (
    *("answer", "approval", "now", "steering", "chooser"),
    *("effects", "trials", "rollout", "confirmation", "surface", "timeline", "studies"),
)

_written: WeakKeyDictionary[Chronicle, dict[str, tuple[Hashable, Markup]]] = WeakKeyDictionary()


class View(BaseModel):
    """What the reader has chosen. The numbers after `search` are pages."""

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


def parts_of(library: Library, view: View) -> dict[str, Markup]:
    followed = library.followed(view.study)
    parts = dict.fromkeys(ORDER, Markup())
    parts["studies"] = render("studies", others=[name for name in library.names() if name != followed.name])
    with followed.chronicle() as chronicle:
        outage = followed.outage
        state = State("Store away", "bad") if outage else state_of(chronicle)
        refusal = "No action can be sent while the store is away." if outage else refusal_of(followed, chronicle)
        premise = premise_of(chronicle)
        parts["top"] = render("top", chronicle=chronicle, state=state, may_act=not refusal, premise=premise)
        parts["alerts"] = render("alerts", state=state, outage=outage)
        if chronicle.knowledge.entries:
            parts |= _of_a_journal(followed, chronicle, view, refusal)
        elif not outage:
            parts["answer"] = render("empty", study=followed.study, live=True)
    return {name: Markup(html.strip()) for name, html in parts.items()}


def _of_a_journal(followed: Followed, chronicle: Chronicle, view: View, refusal: str | None) -> dict[str, Markup]:
    parts, written = {}, _written.setdefault(chronicle, {})
    search = chronicle.searches.get(view.search or 0) or chronicle.current

    def part(name: str, write: Callable[[], Markup], *inputs: Hashable) -> None:
        key = chronicle.knowledge.entries, chronicle.killed, refusal, search, *inputs
        if name not in written or written[name][0] != key:
            written[name] = key, write()
        parts[name] = written[name][1]

    moment = chronicle.progress.at if chronicle.progress else None
    lines = Window(15, view.lines, view.all_lines, live=True)
    part("answer", lambda: sections.answer(chronicle, Window(10, view.situations, live=True)), view.situations)
    part("approval", lambda: _approval(chronicle, not refusal))
    part("now", lambda: _now(chronicle, view, not refusal), moment, view.open)
    part("steering", lambda: _steering(chronicle, view, refusal), view.jobs, view.baselines)
    part("timeline", lambda: sections.timeline(chronicle, lines), lines)
    if search:
        moment = moment if search.tuning.open_trials else None
        rows, listed = Window(12, view.trials, view.all_trials, live=True), reversed(chronicle.searches.values())
        chooser = {"searches": list(listed), "current": chronicle.current, "chosen": view.search}
        part("chooser", lambda: render("chooser", **chooser), view.search)
        part("effects", lambda: sections.effects_of(search))
        part("trials", lambda: sections.trials_of(chronicle, search, rows), moment, rows)
        part("rollout", lambda: sections.rollout_of(chronicle, search), moment)
        part("confirmation", lambda: sections.confirmation_of(search))
        if has_surface(chronicle.knowledge, search):
            axes = tuple(axes_of(search, [view.across, view.up]))
            figure, delay = followed.surfaces.figure((search.number, axes))
            parts["surface"] = sections.surface_of(search, figure, axes, delay)
    return parts


def _approval(chronicle: Chronicle, may_act: bool) -> Markup:
    study, awaiting = chronicle.knowledge.study, standing_of(chronicle.knowledge).awaiting
    told = [(each, certainty(study.objective, study.promotion.alpha, each.verdict)) for each in awaiting]
    return render("approval", awaiting=told, may_act=may_act)


def _now(chronicle: Chronicle, view: View, may_act: bool) -> Markup:
    knowledge = chronicle.knowledge
    study, here = knowledge.study, knowledge.tuning
    waiting = [trial for tuning in knowledge.tunings if tuning is not here for trial in tuning.open_trials]
    shown = through(Window(6, view.open, live=True), [*here.open_trials, *waiting])
    idle = knowledge.paused or knowledge.held or knowledge.run_end
    rows = [
        (row_of(chronicle, study, trial), not idle and trial.started.situation == here.situation)
        for trial in shown.items
    ]
    searching = here.open_trials and not here.search and not here.by_hand
    most = "" if study.search.only_a_deadline else f", of at most {knowledge.round.budget:,}"
    place = f"The search has begun {counted(len(here.proposed), 'trial')}{most}." if searching else ""
    place += " A trial of another situation waits until that returns." if waiting else ""
    several = knowledge.run.workers > 1
    return render("now", study=study, shown=shown, rows=rows, place=place, may_act=may_act, side_by_side=several)


def _steering(chronicle: Chronicle, view: View, refusal: str | None) -> Markup:
    knowledge = chronicle.knowledge
    standing = standing_of(knowledge)
    earlier = [
        (fingerprint(f"{each.situation}{to}"), each.situation, to, each.configurations)
        for each in standing.baselines
        for to in reversed(range(len(each.configurations) - 1))
    ]
    return render(
        "steering",
        study=knowledge.study,
        baseline=knowledge.baseline,
        standing=standing,
        warning=warning_of(standing.forecast) if standing.forecast else "",
        rollbacks=through(Window(5, view.baselines, live=True), earlier),
        shown=through(Window(8, view.jobs, live=True), standing.queue),
        refusal=refusal,
        may_resend=not (refusal or chronicle.running) and (chronicle.killed or knowledge.undelivered),
    )
