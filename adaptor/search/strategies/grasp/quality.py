"""The quality of each parameter value: its main effect, as a factorial design would estimate it.

A sweep's results are no balanced design, so the effects are fitted together, by penalised least squares.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.search.base import History, TrialOutcome
from adaptor.search.strategies.grasp.lattice import Lattice
from adaptor.stats.anova.model import Cell
from adaptor.stats.ranks import midranks
from adaptor.study import Study

MAX_KNOTS = 21
LENGTH_SCALE = 0.35
"""The length scale of a number's effect, as a fraction of its range."""
NUGGET = 0.15
"""The share of the variance of a number's effect that a value does not have in common with its neighbours."""
RESIDUAL_VARIANCE = 0.3
"""The variance of a score that is left to interactions and noise."""
EXPLORATION_BONUS = 1.5
"""Standard errors that are added to a quality. Without them, a value that has not run would never be tried."""
KNOWLEDGE_WEIGHT = 20
"""All the knowledge counts as at most this many results, so that the search's own results can overrule it."""
MAX_CELLS = 1000
MAX_SITUATIONS = 5


class Quality:
    def __init__(self, study: Study, lattice: Lattice) -> None:
        self._study, self._lattice = study, lattice
        self._bases = [_basis(size, ordered) for size, ordered in zip(lattice.sizes, lattice.ordered, strict=True)]

    def of_values(self, history: History) -> list[Floats]:
        """For each parameter, the quality of each of its values. Higher is better."""
        if not self._bases:
            return []
        ends = np.cumsum([basis.shape[1] for basis in self._bases])
        precision, information = np.eye(ends[-1]) * len(self._bases), np.zeros(ends[-1])
        for rows, losses, weight in self._groups(history):
            columns = zip(self._bases, rows.T, self._lattice.active(rows).T, strict=True)
            design = np.hstack([_nested(basis[column], active) for basis, column, active in columns])
            design -= design.mean(axis=0)
            precision += weight / RESIDUAL_VARIANCE * design.T @ design
            information += weight / RESIDUAL_VARIANCE * design.T @ _scores(losses)
        covariance = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
        effects, qualities = covariance @ information, []
        for basis, end in zip(self._bases, ends, strict=True):
            part = slice(end - basis.shape[1], end)
            variance = (basis @ covariance[part, part] * basis).sum(axis=1)
            qualities.append(basis @ effects[part] + EXPLORATION_BONUS * np.sqrt(np.maximum(variance, 0)))
        return qualities

    def _groups(self, history: History) -> Iterator[tuple[Integers, Floats, float]]:
        """Yields groups of comparable results: their rows, their losses, and the weight of each result."""
        sign = self._study.objective.sign
        results = [(each.configuration, loss) for each in history.trials if (loss := loss_of(each, sign)) is not None]
        results += [(history.baseline, sign * history.control.mean)] if history.control.count else []
        if results:
            yield self._lattice.locate([each for each, _ in results])[0], np.array([loss for _, loss in results]), 1.0
        known = self._knowledge(history)
        for cells in known:
            losses = np.array([np.inf if cell.harmful else sign * cell.summary.mean for cell in cells])
            rows = self._lattice.locate([cell.configuration for cell in cells])[0]
            yield rows, losses, min(KNOWLEDGE_WEIGHT / sum(map(len, known)), 1.0)

    def _knowledge(self, history: History) -> list[Sequence[Cell]]:
        """The nearest situations' cells, or a sample of them."""
        groups = history.known_by_situation(self._study.situation)
        random = np.random.default_rng(self._study.seed)
        return [[cells[at] for at in random.permutation(len(cells))[:MAX_CELLS]] for cells in groups[:MAX_SITUATIONS]]


def loss_of(trial: TrialOutcome, sign: int) -> float | None:
    """The trial's loss: infinite if it failed or broke a limit, and None if it measured nothing."""
    if trial.harmful or trial.over_limit or trial.status == "failed":
        return np.inf
    return sign * trial.summary.mean if trial.summary.count else None


def _nested(design: Floats, active: Mask) -> Floats:
    """Centres a conditional parameter's columns where it is active, so that they cannot explain its parent's effect."""
    if active.all():
        return design
    centre = design[active].mean(axis=0) if active.any() else 0.0
    return np.asarray((design - centre) * active[:, None])


def _scores(losses: Floats) -> Floats:
    """The negative log rank, so that differences among good results count most, and one outlier counts little."""
    return np.asarray(-np.log(midranks(losses) / len(losses)))


def _basis(size: int, ordered: bool) -> Floats:
    """A basis with a row for each value. Independent standard normal weights on its columns give an effect's prior."""
    basis = np.eye(min(size, MAX_KNOTS) if ordered else size)
    if ordered:
        knots = np.linspace(0, 1, len(basis))
        correlation = (1 - NUGGET) * np.exp(-0.5 * ((knots[:, None] - knots) / LENGTH_SCALE) ** 2) + NUGGET * basis
        positions = np.linspace(0, 1, size)
        basis = np.column_stack([np.interp(positions, knots, column) for column in np.linalg.cholesky(correlation).T])
    return np.asarray(basis - basis.mean(axis=0))
