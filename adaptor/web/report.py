"""One HTML file that needs no network, and stays small whatever the study's size."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator

from markupsafe import Markup

from adaptor.study import Study
from adaptor.web import sections
from adaptor.web.figures.surface import has_surface, surface
from adaptor.web.read_model import ReadModel, SearchRecord
from adaptor.web.rendering import PLOTLY, asset, content_policy, digest, render
from adaptor.web.sections import Window
from adaptor.web.views.state import state_of

MAX_BYTES = 9_500_000
SCRIPTS = PLOTLY, "press.js", "plots.js", "morph.js", "trade_offs.js"
ROWS = (3000, 1000, 300, 100, 30, 10)
"""The table lengths to try, until a section is small enough."""


def standalone(template: str, **context: object) -> str:
    scripts, style = list(map(asset, SCRIPTS)), asset("style.css")
    policy = content_policy(" ".join(map(digest, scripts)), digest(style))
    inline = {"scripts": list(map(Markup, scripts)), "style": Markup(style), "policy": policy}
    return str(render(template, written=time.time(), **inline, **context))


def report_of(read_model: ReadModel, study: Study | None) -> str:
    """The report's HTML. `study` is only used to describe a study that has not run."""
    max_bytes = content_budget()
    if not read_model.state.entries:
        parts, searches = [render("empty", study=study, live=False)], []
    else:
        parts = [
            _largest((sections.answer(read_model, Window(rows)) for rows in ROWS), max_bytes // 3),
            _largest((sections.timeline(read_model, Window(rows)) for rows in ROWS), max_bytes // 6),
        ]
        searches = list(parts_that_fit(_searches(read_model, max_bytes // 2), max_bytes - sum(map(_size, parts))))
    return standalone("report", read_model=read_model, state=state_of(read_model), parts=parts, searches=searches)


def content_budget() -> int:
    return MAX_BYTES - sum(_size(asset(name)) for name in (*SCRIPTS, "style.css"))


def parts_that_fit(parts: Iterable[Markup], max_bytes: int) -> Iterator[Markup]:
    """The leading parts that together fit in `max_bytes`."""
    for part in parts:
        if (max_bytes := max_bytes - _size(part)) < 0:
            return
        yield part


def _searches(read_model: ReadModel, max_bytes: int) -> Iterator[Markup]:
    """Renders the current search, and then the others from newest to oldest."""
    current = read_model.current
    for search in sorted(read_model.searches.values(), key=lambda each: (each is not current, -each.number)):
        parts = _search(read_model, search, max_bytes)
        yield render("search", search=search, parts=parts, alone=len(read_model.searches) == 1, first=search is current)


def _search(read_model: ReadModel, search: SearchRecord, max_bytes: int) -> list[Markup]:
    mapped = has_surface(read_model.state, search)
    before = sections.effects_of(search)
    trade_offs = (sections.trade_offs_of(read_model, search, Window(rows)) for rows in ROWS)
    after = [
        _largest(trade_offs, max_bytes // 3),
        sections.rollout_of(read_model, search),
        sections.confirmation_of(search),
        *([sections.surface_of(search, surface(read_model.state, search))] if mapped else []),
    ]
    max_bytes -= sum(map(_size, [before, *after]))
    return [
        before,
        _largest((sections.trials_of(read_model, search, Window(rows)) for rows in ROWS), max_bytes),
        *after,
    ]


def _largest(versions: Iterable[Markup], max_bytes: int) -> Markup:
    """The first version that fits in `max_bytes`, or else the last."""
    for version in versions:
        if _size(version) <= max_bytes:
            break
    return version


def _size(text: str) -> int:
    return len(text.encode())
