"""Measurements as the surrogate takes them: a position, a loss and its noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from adaptor.core.arrays import Floats, Integers
from adaptor.search.base import History
from adaptor.search.space import Space
from adaptor.stats.anova.model import Cell
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.situations import distance

MOST_KNOWLEDGE = 200
MOST_SITUATIONS = 12


@dataclass(frozen=True, slots=True)
class TrainingData:
    rows: Floats
    loss: Floats
    noise: Floats
    relative: bool = False
    """The loss is a logarithm, so that a difference is a ratio."""

    def at(self, row: Floats) -> Floats:
        return np.asarray(self.loss[np.abs(self.rows - row).sum(axis=1) == 0])

    def usual(self, baseline: Floats) -> float | None:
        """The loss to expect elsewhere. A search gathers where it is low, so the points' mean alone would flatter."""
        return float(max([self.loss.mean(), *self.at(baseline)])) if len(self.loss) else None

    def tempered(self, baseline: Floats) -> TrainingData:
        """With the worst losses drawn in, so that one disaster does not hide the differences among the good."""
        if len(self.loss) < 3:
            return self
        edge = max([np.median(self.loss), *self.at(baseline)])
        width = edge - self.loss.min() + 3 * np.sqrt(self.noise.mean())
        if not width:
            return self
        over = np.maximum(self.loss - edge, 0) / width
        loss = np.minimum(self.loss, edge) + width * np.log1p(over)
        return replace(self, loss=loss, noise=self.noise / (1 + over) ** 2)

    def with_failures(self, rows: Floats, baseline: Floats) -> TrainingData:
        """Nothing is gained where a trial fails. The noise leaves room for good neighbours."""
        if not len(self.loss):
            return self
        loss = np.append(self.loss, np.full(len(rows), self.usual(baseline)))
        noise = np.append(self.noise, np.full(len(rows), self.loss.var() + self.noise.mean()))
        return replace(self, rows=np.vstack([self.rows, rows]), loss=loss, noise=noise)


@dataclass(frozen=True, slots=True)
class Known:
    points: TrainingData
    situation: Integers
    """Each point's, counted from 1."""
    distances: Floats
    """Between the situations, of which the present one is number 0."""


def points_of(study: Study, space: Space, history: History) -> tuple[TrainingData, Known]:
    """Of this search, and of the knowledge."""
    measured = [(t.configuration, t.summary, t.variance) for t in history.trials if t.summary.count]
    measured += [(history.baseline, history.control, None)] if history.control.count else []
    groups = _nearest(study, history)
    cells = [cell for group in groups for cell in group]
    summaries = [summary for _, summary, _ in measured] + [cell.summary for cell in cells]
    means = np.array([summary.mean for summary in summaries])
    noise = np.array([noise_of(summary) for summary in summaries])
    noise[: len(measured)] = [noise_of(summary) if given is None else given for _, summary, given in measured]
    relative = study.objective.transform == "log"
    if not relative and _is_relative(means, noise):
        relative = True
        means, noise = np.sign(means) * np.log(np.abs(means)), (np.sqrt(noise) / means) ** 2
    loss, own = study.objective.sign * means, len(measured)
    noise = np.concatenate([_filled(noise[part], summaries[part]) for part in (slice(own), slice(own, None))])
    situation = np.repeat(np.arange(len(groups)), [len(group) for group in groups]) + 1
    for place, group in enumerate(groups, 1):
        # However good its objective, what did harm counts as the worst, which pushes the search away.
        these = own + np.flatnonzero(situation == place)
        loss[these[[cell.harmful for cell in group]]] = loss[these].max() + 0.1 * np.ptp(loss[these])
    situations = [history.situation, *(group[0].situation for group in groups)]
    distances = np.array([[distance(study.situation, one, other) for one in situations] for other in situations])
    rows = space.positions([each for each, _, _ in measured] + [cell.configuration for cell in cells])
    known = Known(TrainingData(rows[own:], loss[own:], noise[own:]), situation, distances)
    return TrainingData(rows[:own], loss[:own], noise[:own], relative), known


def noise_of(summary: Summary) -> float:
    """The variance of its mean; not a number if one event cannot tell."""
    return np.nan if summary.variance is None else summary.variance / summary.count


def _is_relative(means: Floats, noise: Floats) -> bool:
    """A metric that keeps clear of zero is modelled by its logarithm, since it may span orders of magnitude."""
    if not (np.all(means > 0) or np.all(means < 0)):
        return False
    # No mean of positive events is below its standard error, so one that is has events on both sides of zero.
    return not np.any(np.abs(means) < 0.9 * np.sqrt(noise))


def _filled(noise: Floats, summaries: Sequence[Summary]) -> Floats:
    """A single event is as noisy as the events of the others."""
    unknown = np.isnan(noise)
    of_an_event = (noise * [summary.count for summary in summaries])[~unknown]
    return np.where(unknown, np.median(of_an_event) if len(of_an_event) else 0.0, noise)


def _nearest(study: Study, history: History) -> list[list[Cell]]:
    """The knowledge by situation. Of too much: the nearest situations, their best cells, and a sample of the rest."""
    groups = history.known_by_situation(study.situation)
    random, room = np.random.default_rng(study.seed), MOST_KNOWLEDGE
    kept: list[list[Cell]] = []
    for group in groups[:MOST_SITUATIONS]:
        later = sum(map(len, groups[len(kept) + 1 : MOST_SITUATIONS]))
        share = min(len(group), max(room - later, room // 2))
        if share < 2:
            break
        ranked = sorted(group, key=lambda cell: (cell.harmful, study.objective.sign * cell.summary.mean))
        best, rest = ranked[: share // 3], ranked[share // 3 :]
        kept.append(best + [rest[at] for at in random.permutation(len(rest))[: share - len(best)]])
        room -= share
    return kept
