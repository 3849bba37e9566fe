"""Surfaces for the dashboard. A fit can take seconds, so it has its own thread and read model."""

from __future__ import annotations

import time

from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.web.figures.base import Figure
from adaptor.web.figures.surface import surface
from adaptor.web.live.poller import Poller
from adaptor.web.read_model import ReadModel, ReplacedError

SurfaceKey = tuple[int, tuple[str, ...]]
"""A search, and the parameters on the axes."""

PAUSE_FACTOR = 10
"""The pause after a fit, as a multiple of the fit's duration. The run may need the same cores."""
EXPIRY_SECONDS = 10.0


class Surfaces:
    def __init__(self, home: Study, name: str) -> None:
        self._read_model = ReadModel(name)
        self._poller = Poller(home, self._fit, 1.0)
        self._last_requested: dict[SurfaceKey, float] = {}
        self._fitted: dict[SurfaceKey, tuple[int, float, Figure | None]] = {}
        """For each request: the number of ended trials at the last fit, the earliest time to refit, and the figure."""

    def figure(self, key: SurfaceKey) -> tuple[Figure | None, str]:
        """Returns the latest figure, or else None and the reason why there is none yet."""
        new, self._last_requested[key] = key not in self._last_requested, time.monotonic()
        self._poller.request(fresh=new)
        fitted = self._fitted.get(key)
        return (fitted[2], "") if fitted else (None, self._poller.failure or "The surface is being fitted.")

    def close(self) -> None:
        self._poller.close()

    def _fit(self, store: Store) -> None:
        try:
            self._read_model.apply_update(self._read_model.read(store))
        except ReplacedError:
            self._read_model, self._fitted = ReadModel(self._read_model.name), {}
        state = self._read_model.state
        ended = sum(len(search.search_state.ended) for search in self._read_model.searches.values())
        for key, requested in list(self._last_requested.items()):
            began, search = time.monotonic(), self._read_model.searches.get(key[0])
            known, due, _ = self._fitted.get(key, (-1, began, None))
            if began - requested > EXPIRY_SECONDS:
                del self._last_requested[key]
                self._fitted.pop(key, None)
            elif search and known != ended and began >= due:
                figure = surface(state, search, key[1])
                self._fitted[key] = ended, began + (PAUSE_FACTOR + 1) * (time.monotonic() - began), figure
