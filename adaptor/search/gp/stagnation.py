"""A search whose trials have stopped improving looks further afield, or it would spend them all on one plateau."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.search.training_data import TrainingData

CLEAR = 2.0
"""Standard errors by which a trial must beat the best to count as a gain."""
MOST_IDLE = 6
GAIN_STEP = 0.015


@dataclass(frozen=True, slots=True)
class Stagnation:
    least_gain: float
    """An improvement counts only beyond this, in units of the loss's spread."""
    caution: float
    """The part of its weight that expected harm keeps."""

    @classmethod
    def of(cls, points: TrainingData, trials: int, at_baseline: Floats) -> Stagnation:
        """The first `trials` points are the search's own, in order."""
        losses, best, idle = points.loss[:trials], np.inf, 0
        for loss, error in zip(losses, np.sqrt(points.noise), strict=False):
            best, idle = (loss, 0) if loss < best - CLEAR * error else (best, min(idle + 1, MOST_IDLE))
        # Only a search that has so far cost less than the baseline would have may risk more.
        ahead = len(at_baseline) > 0 and _excess(losses - at_baseline.mean(), points.relative) <= 0
        return cls(GAIN_STEP * idle, 0.5**idle if ahead else 1.0)


def _excess(differences: Floats, relative: bool) -> float:
    return float((np.expm1(np.minimum(differences, 100)) if relative else differences).sum())
