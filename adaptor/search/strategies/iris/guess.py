"""The paper's educated guess: some points of the expected response, interpolated linearly."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np
from scipy.interpolate import RBFInterpolator

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.errors import InputError
from adaptor.search.base import History
from adaptor.search.space import Space
from adaptor.study import Study
from adaptor.study.situations import hashable_key

MAX_POINTS = 1500


@dataclass(frozen=True, slots=True)
class Guess:
    rows: tuple[tuple[float, ...], ...]
    values: tuple[float, ...]
    """The expected objective, on the tested scale."""

    def function(self) -> Callable[[Floats], Floats]:
        """The guess as a function of positions. It ignores a parameter that has the same value in all points."""
        rows, values = np.array(self.rows), np.array(self.values)
        varied = np.flatnonzero(np.ptp(rows, axis=0))
        if len(varied) == 1:
            return lambda at: np.asarray(np.interp(at[:, varied[0]], rows[:, varied[0]], values))
        sample = np.random.default_rng(0).permutation(len(rows))[:MAX_POINTS]
        interpolator = RBFInterpolator(rows[sample][:, varied], values[sample], kernel="linear", smoothing=1e-9)
        return lambda at: np.asarray(interpolator(at[:, varied]))


def from_study(study: Study, space: Space) -> Guess | None:
    points, metric = study.search.guess, study.objective.metric or study.objective.label
    if isinstance(points, str):
        return None
    configurations, values = [], []
    for index, point in enumerate(points):
        value, is_log = point.get(metric), study.objective.transform == "log"
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"search.guess[{index}]: add {metric} = the number that you expect there.")
        if is_log and value <= 0:
            raise InputError(f'search.guess[{index}]: transform = "log" needs {metric} above 0, not {value}.')
        try:
            configurations.append(study.complete({name: each for name, each in point.items() if name != metric}))
        except InputError as error:
            raise InputError(f"search.guess[{index}]: {error}") from None
        values.append(math.log(value) if is_log else value)
    if len(set(map(hashable_key, configurations))) < 2:
        raise InputError("search.guess: give points at two configurations or more.")
    return _guess(space, configurations, values)


def from_knowledge(study: Study, space: Space, history: History) -> Guess | None:
    """The guess from the nearest situation whose knowledge is not flat."""
    guesses = (
        _guess(space, [cell.configuration for cell in cells], [cell.summary.mean for cell in cells])
        for cells in history.known_by_situation(study.situation)
    )
    return next(filter(None, guesses), None)


def _guess(space: Space, configurations: Sequence[Configuration], values: Sequence[float]) -> Guess | None:
    """Averages the values at each position. Returns None if they are flat, which adds nothing to a linear guess."""
    at: dict[tuple[float, ...], list[float]] = defaultdict(list)
    for row, value in zip(space.positions(configurations).tolist(), values, strict=True):
        at[tuple(row)].append(value)
    rows = tuple(sorted(at))
    means = tuple(fmean(at[row]) for row in rows)
    return Guess(rows, means) if len(set(means)) > 1 else None
