"""Counting events in a row, across batches."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from adaptor.core.arrays import Integers


def streaks(continues: NDArray[np.bool_], carried: int) -> Integers:
    """Returns, for each element, how many in a row have been true, with `carried` from the batch before."""
    places = np.arange(len(continues))
    return places - np.maximum.accumulate(np.where(continues, -1 - carried, places))
