"""Turning a history into the arrays that models are fitted to.

`loss_data` is for a search, and `pooled_data` for a surface. Both have a row for each configuration.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from adaptor.core.arrays import Floats, Integers
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.runs import Runs
from adaptor.search.space import Space
from adaptor.stats.anova.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.situations import Key, distance, hashable_key

MAX_KNOWLEDGE = 200
MAX_SITUATIONS = 12
PRIOR_DEGREES_OF_FREEDOM = 4
"""The weight with which a configuration's variance is shrunk toward the median variance of all configurations."""


@dataclass(frozen=True, slots=True)
class TrainingData:
    """Measurements at some positions. In the methods, `baseline` is the baseline's position and lower is better."""

    rows: Floats
    values: Floats
    noise: Floats
    """The variance of each value. It is NaN where single events give no estimate."""
    is_log: bool = False
    """The values are logarithms, so that a difference is a ratio."""

    @classmethod
    def of(cls, space: Space, measurements: Sequence[tuple[Configuration, Summary]]) -> TrainingData:
        """Each summary's mean, and the squared standard error of that mean."""
        rows, summaries = space.positions([each for each, _ in measurements]), [each for _, each in measurements]
        noise = [np.nan if each.variance is None else each.variance / each.count for each in summaries]
        return cls(rows, np.array([each.mean for each in summaries]), np.array(noise))

    def __getitem__(self, indexes: Integers) -> TrainingData:
        return TrainingData(self.rows[indexes], self.values[indexes], self.noise[indexes], self.is_log)

    @property
    def has_noise(self) -> bool:
        return not np.isnan(self.noise).all()

    def values_at(self, row: Floats) -> Floats:
        return np.asarray(self.values[np.abs(self.rows - row).sum(axis=1) == 0])

    def spread(self, centre: float | None = None) -> float:
        """The standard deviation about `centre` (by default the mean), noise included."""
        if not len(self.values):
            return 0.0
        squares = np.square(self.values - (self.values.mean() if centre is None else centre))
        return float(np.sqrt(squares.mean() + self.noise.mean()))

    def scaled(self, scale: float, values: Floats) -> TrainingData:
        """With the noise in units of `scale`, and with new `values` that are in those units already."""
        return TrainingData(self.rows, values, self.noise / scale**2)

    def prior_mean(self, baseline: Floats) -> float | None:
        """The loss to expect at untried positions. A search samples where the loss is low, so its mean is too low."""
        return float(max([self.values.mean(), *self.values_at(baseline)])) if len(self.values) else None

    def with_outliers_damped(self, baseline: Floats) -> TrainingData:
        """Compresses the worst losses logarithmically, so that one outlier does not hide the other differences."""
        if len(self.values) < 3:
            return self
        threshold = max([np.median(self.values), *self.values_at(baseline)])
        width = threshold - self.values.min() + 3 * np.sqrt(self.noise.mean())
        if not width:
            return self
        over = np.maximum(self.values - threshold, 0) / width
        values = np.minimum(self.values, threshold) + width * np.log1p(over)
        return replace(self, values=values, noise=self.noise / (1 + over) ** 2)

    def with_failures(self, rows: Floats, baseline: Floats) -> TrainingData:
        """Imputes the prior mean where trials failed, with enough noise that their neighbours can still be good."""
        if not len(self.values):
            return self
        values = np.append(self.values, np.full(len(rows), self.prior_mean(baseline)))
        noise = np.append(self.noise, np.full(len(rows), self.values.var() + self.noise.mean()))
        return TrainingData(np.vstack([self.rows, rows]), values, noise, self.is_log)


class KnowledgeData(NamedTuple):
    data: TrainingData
    situation: Integers
    """The number of each row's situation, counted from 1."""
    distances: Floats
    """The distances between the situations. The present situation is number 0."""

    @property
    def is_informative(self) -> bool:
        """Whether the loss varies within any situation."""
        return any(np.ptp(self.data.values[self.situation == number]) > 0 for number in np.unique(self.situation))


def search_cells(history: History) -> list[Cell]:
    """The control, and then each trial, with or without a value. A trial over a limit counts as harmful."""
    cells = [Cell(history.situation, history.baseline, history.control)] if history.control.count else []
    for trial in history.trials:
        harmful = trial.harmful or trial.over_limit or trial.status == "aborted"
        cells.append(Cell(history.situation, trial.configuration, trial.summary, harmful))
    return cells


def pooled_summaries(history: History) -> dict[Key, Summary]:
    """The events of each configuration that has a value. An aborted trial has one, from fewer events."""
    pooled: dict[Key, Summary] = defaultdict(Summary)
    for cell in search_cells(history):
        if cell.summary.count:
            pooled[hashable_key(cell.configuration)] += cell.summary
    return dict(pooled)


def pooled_data(space: Space, history: History) -> TrainingData:
    """A row for each measured configuration, on the tested scale."""
    pooled = pooled_summaries(history)
    data = TrainingData.of(space, [(dict(key), summary) for key, summary in pooled.items()])
    if not data.has_noise:
        return data
    counts, variances = np.array([(summary.count, summary.variance or 0.0) for summary in pooled.values()]).T
    # A few events may agree by chance, so a small variance is shrunk toward the median.
    squares = (counts - 1) * variances + PRIOR_DEGREES_OF_FREEDOM * np.median(variances[counts > 1])
    shrunk = squares / (counts - 1 + PRIOR_DEGREES_OF_FREEDOM)
    noise = dict(zip(pooled, np.maximum(variances, shrunk) / counts, strict=True))
    for trial in history.trials:
        # A trial that was corrected by its control has the control's noise too.
        if trial.variance and trial.summary.count == pooled.get(trial.key, Summary()).count:
            noise[trial.key] = max(noise[trial.key], trial.variance)
    return replace(data, noise=np.array(list(noise.values())))


def loss_data(
    study: Study, space: Space, history: History, runs: Runs | None = None
) -> tuple[TrainingData, KnowledgeData]:
    """The losses of this search's configurations, in the order of their first trials, and those of the knowledge."""
    groups, runs = _sampled_knowledge(study, history), runs or Runs.of(history)
    known = [(cell.configuration, cell.summary) for group in groups for cell in group]
    prior, is_log = TrainingData.of(space, known), study.objective.transform == "log"
    means, noise = np.append(runs.means, prior.values), np.append(runs.noise(), prior.noise)
    units = np.ones(len(means))
    if not is_log and _suits_logarithm(means, noise):
        units, means, is_log = np.abs(means), np.sign(means) * np.log(np.abs(means)), True
    in_search, in_knowledge = np.split(np.arange(len(means)), [len(runs.means)])
    noise[in_search] = runs.moderated_noise(units[in_search])
    noise[in_knowledge] = _imputed(prior.noise / units[in_knowledge] ** 2, np.array([each.count for _, each in known]))
    loss, rows = study.objective.sign * means, np.vstack([space.positions(runs.configurations), prior.rows])
    situation = np.repeat(np.arange(len(groups)), [len(group) for group in groups]) + 1
    for number, group in enumerate(groups, 1):
        # A harmful configuration counts as the worst, however good its objective, which pushes the search away.
        these = in_knowledge[situation == number]
        loss[these[[cell.harmful for cell in group]]] = loss[these].max() + 0.1 * np.ptp(loss[these])
    situations = [history.situation, *(group[0].situation for group in groups)]
    distances = np.array([[distance(study.situation, one, other) for one in situations] for other in situations])
    data = TrainingData(rows, loss, noise, is_log)
    return data[in_search], KnowledgeData(data[in_knowledge], situation, distances)


def _suits_logarithm(means: Floats, noise: Floats) -> bool:
    """A metric that stays on one side of zero is modelled by its logarithm, since it may span orders of magnitude."""
    # A mean of positive events is never below its standard error, so one that is has events on both sides of zero.
    return bool(np.all(means > 0) or np.all(means < 0)) and not np.any(np.abs(means) < 0.9 * np.sqrt(noise))


def _imputed(noise: Floats, counts: Floats) -> Floats:
    """Gives each single event the median variance of the other measurements' events."""
    unknown = np.isnan(noise)
    per_event = (noise * counts)[~unknown]
    return np.where(unknown, np.median(per_event) if len(per_event) else 0.0, noise)


def _sampled_knowledge(study: Study, history: History) -> list[list[Cell]]:
    """The knowledge by situation. If it is too large: the nearest situations, their best cells and a random sample."""
    groups = history.known_by_situation(study.situation)
    random, remaining = np.random.default_rng(study.seed), MAX_KNOWLEDGE
    kept: list[list[Cell]] = []
    for group in groups[:MAX_SITUATIONS]:
        later = sum(map(len, groups[len(kept) + 1 : MAX_SITUATIONS]))
        share = min(len(group), max(remaining - later, remaining // 2))
        if share < 2:
            break
        ranked = sorted(group, key=lambda cell: (cell.harmful, study.objective.sign * cell.summary.mean))
        best, rest = ranked[: share // 3], ranked[share // 3 :]
        kept.append(best + [rest[at] for at in random.permutation(len(rest))[: share - len(best)]])
        remaining -= share
    return kept
