"""The quantiles of a stream in bounded memory, the same however the stream is cut into batches."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats

KEPT = 4096
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
THINNING = 3
"""It is odd, so that a stream which alternates between two kinds of value keeps both."""


class QuantileSketch:
    """Keeps every value, and once they are too many, every third, then every ninth, and so on."""

    def __init__(self) -> None:
        self._kept: Floats = np.empty(0)
        self._count, self._stride = 0, 1

    def add(self, values: Floats) -> None:
        if len(new := values[-self._count % self._stride :: self._stride]):
            self._kept = np.concatenate([self._kept, new])
        self._count += len(values)
        while len(self._kept) > KEPT:
            self._kept, self._stride = self._kept[::THINNING], self._stride * THINNING

    @property
    def quantiles(self) -> tuple[float, ...]:
        if not len(self._kept):
            return ()
        places = np.multiply(QUANTILES, len(self._kept) - 1)
        return tuple(np.interp(places, np.arange(len(self._kept)), np.sort(self._kept)).tolist())
