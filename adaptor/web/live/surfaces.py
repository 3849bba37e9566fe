"""Surfaces for the dashboard. A fit can take seconds, so it has a thread and a chronicle of its own."""

from __future__ import annotations

import time

from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.web.figures.base import Figure
from adaptor.web.figures.surface import surface
from adaptor.web.live.poller import Poller
from adaptor.web.read_model import ReadModel, ReplacedError

Wish = tuple[int, tuple[str, ...]]
"""A search, and the parameters on the axes."""

REST = 10
"""So many times as long as a fit took pass before the next: the run may need the same cores."""
FORGOTTEN_SECONDS = 10.0


class Surfaces:
    def __init__(self, home: Study, name: str) -> None:
        self._read_model = ReadModel(name)
        self._poller = Poller(home, self._fit, 1.0)
        self._wishes: dict[Wish, float] = {}
        self._drawn: dict[Wish, tuple[int, float, Figure | None]] = {}
        """With the ended trials that it knows of, and when it may be fitted again."""

    def figure(self, wish: Wish) -> tuple[Figure | None, str]:
        """The latest, or else why there is none yet."""
        new, self._wishes[wish] = wish not in self._wishes, time.monotonic()
        self._poller.want(fresh=new)
        drawn = self._drawn.get(wish)
        return (drawn[2], "") if drawn else (None, self._poller.failure or "The surface is being fitted.")

    def close(self) -> None:
        self._poller.close()

    def _fit(self, store: Store) -> None:
        try:
            self._read_model.take(self._read_model.read(store))
        except ReplacedError:
            self._read_model, self._drawn = ReadModel(self._read_model.name), {}
        state = self._read_model.state
        ended = sum(len(search.search_state.ended) for search in self._read_model.searches.values())
        for wish, wanted in list(self._wishes.items()):
            began, search = time.monotonic(), self._read_model.searches.get(wish[0])
            known, due, _ = self._drawn.get(wish, (-1, began, None))
            if began - wanted > FORGOTTEN_SECONDS:
                del self._wishes[wish]
                self._drawn.pop(wish, None)
            elif search and known != ended and began >= due:
                figure = surface(state, search, wish[1])
                self._drawn[wish] = ended, began + (REST + 1) * (time.monotonic() - began), figure
