"""Detects a situation variable that varies from request to request.

adaptor gives the whole system one baseline at a time. With such a variable it would measure one part of the traffic,
and change all of it.
"""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Mask
from adaptor.loop.monitor.parser import UNKNOWN, EventParser, ParsedEvents

MIN_EXCURSIONS = 4
MIN_SHARE = 0.01
"""The least share of events, for a number with edges. Rarer excursions count as outliers of a noisy number."""
MIN_SHARE_ACROSS_CHANGES = 1 / 3


class SituationMix:
    """Counts a stream's excursions: runs of events that lie outside its situation, and not just near the edge."""

    def __init__(self, situation: int, parser: EventParser) -> None:
        """`situation` is the parser's code for it."""
        self._situation, self._parser = situation, parser
        self._changes = self._earlier_events = self._earlier_outside = 0
        self._events = self._outside = self._excursions = self._first = self._last = 0
        self._was_outside, self._other = False, situation

    def add(self, batch: ParsedEvents, own: Mask) -> None:
        situations, neighbours = batch.situations[own], batch.neighbours[own]
        outside = (situations != self._situation) & (situations != UNKNOWN) & (neighbours != self._situation)
        if len(places := np.flatnonzero(outside)):
            self._first = self._first if self._outside else self._events + int(places[0])
            self._last, self._other = self._events + int(places[-1]), int(situations[places[-1]])
            self._excursions += int((outside & ~np.append(self._was_outside, outside[:-1])).sum())
            self._outside += len(places)
        self._was_outside = bool(outside[-1]) if len(outside) else self._was_outside
        self._events += len(outside)

    def situation_changed(self) -> None:
        """Events mix for a while during a real change, so those count only if such changes keep coming."""
        self._changes += 1
        self._earlier_events += self._events
        self._earlier_outside += self._outside
        self._events = self._outside = self._excursions = 0

    @property
    def varying(self) -> tuple[str, ...]:
        """The variables that vary from request to request; none while the situation is a condition of the system."""
        throughout = 2 * (self._last - self._first) >= self._events
        frequent = self.is_categorical or self._outside >= MIN_SHARE * self._events
        interleaved = self._excursions >= MIN_EXCURSIONS and throughout and frequent
        flaps = self._changes >= MIN_EXCURSIONS and self.share_outside >= MIN_SHARE_ACROSS_CHANGES
        return self.differing if interleaved or flaps else ()

    @property
    def is_categorical(self) -> bool:
        """Whether a variable without edges differed, which measurement noise cannot explain."""
        return any(not self._parser.study.situation[name].edges for name in self.differing)

    @property
    def share_outside(self) -> float:
        return (self._earlier_outside + self._outside) / max(self._earlier_events + self._events, 1)

    @property
    def differing(self) -> tuple[str, ...]:
        """The variables in which the last event from outside differed."""
        own, other = (self._parser.situations[code] for code in (self._situation, self._other))
        return tuple(name for name in own if own[name] != other[name])
