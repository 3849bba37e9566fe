"""Counting events in a row, across batches."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Integers


def streaks(continues: NDArray[np.bool_], carried: int) -> Integers:
    """At each place, how many in a row have been true."""
    places = np.arange(len(continues))
    return places - np.maximum.accumulate(np.where(continues, -1 - carried, places))
