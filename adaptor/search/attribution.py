"""Attributes a search's gain to the parameters, from its own trials and their controls."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.gp.relevance import RelevanceModel
from adaptor.search.space import Space
from adaptor.search.training_data import TrainingData, pooled_data
from adaptor.stats.anova.attribution import CREDIBILITY, MIN_PROBABILITY, Attribution, Contribution, Difference
from adaptor.stats.blas_threads import one_thread
from adaptor.study import Study

MAX_CONFIGURATIONS = 64


def attribution_of(study: Study, history: History, best: Configuration | None) -> Attribution | None:
    """Returns None unless at least two configurations were measured, with different results."""
    space, random, sign = Space(study.parameters), np.random.default_rng(study.seed), study.objective.sign
    data = pooled_data(space, history)
    if len(data.values) < 2 or not np.ptp(data.values):
        return None
    best = best or history.baseline
    start, end = space.positions([history.baseline, best])
    is_measured = len(data.values_at(start)) and len(data.values_at(end))
    data = _losses(data, sign, start, end, random)
    varied = np.flatnonzero(np.ptp(data.rows, axis=0))
    if not (len(varied) and np.ptp(data.values)):
        return None
    names = [space.names[column] for column in varied]
    with one_thread():
        model = RelevanceModel(replace(data, rows=data.rows[:, varied]), [space.ordered[at] for at in varied], random)
        probabilities = dict(sorted(zip(names, model.probabilities().tolist(), strict=True), key=lambda pair: -pair[1]))
        if not is_measured or best == history.baseline:
            return Attribution(probabilities)
        draws = dict(zip(names, sign * model.shapley_draws(start[varied], end[varied]).T, strict=True))
    changed = sorted((n for n in names if best[n] != history.baseline[n]), key=lambda name: sign * draws[name].mean())
    rest = [draws[name] for name in changed if probabilities[name] < MIN_PROBABILITY]
    return Attribution(
        probabilities,
        _difference(np.sum(list(draws.values()), axis=0)),
        tuple(Contribution(name, history.baseline[name], best[name], _difference(draws[name])) for name in changed),
        _difference(np.sum(rest, axis=0)) if rest else None,
    )


def _losses(data: TrainingData, sign: int, start: Floats, end: Floats, random: np.random.Generator) -> TrainingData:
    """The losses of both ends and of a sample of the rest, with the very bad ones compressed."""
    is_end = (data.rows == start).all(axis=1) | (data.rows == end).all(axis=1)
    kept = np.lexsort((random.random(len(is_end)), ~is_end))[:MAX_CONFIGURATIONS]
    losses = TrainingData(data.rows, sign * data.values, np.nan_to_num(data.noise))[kept]
    # Nothing up to the worse end is compressed, so the difference between the ends keeps its size.
    damped = losses.with_outliers_damped(max(start, end, key=lambda row: max(losses.values_at(row), default=-np.inf)))
    return replace(damped, noise=np.where(np.isnan(data.noise[kept]), np.nan, damped.noise))


def _difference(draws: Floats) -> Difference:
    low, high = np.quantile(draws, [(1 - CREDIBILITY) / 2, (1 + CREDIBILITY) / 2]).tolist()
    # If a large effect is possible but unlikely, the mean lies outside the central draws.
    mean = float(draws.mean())
    return Difference(mean, (min(low, mean), max(high, mean)))
