"""The quality of each parameter value: its main effect, as a factorial design would estimate it.

A sweep's results are no balanced design, so the effects are fitted together, by penalised least squares.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg

from adaptor.core.arrays import Floats, Integers
from adaptor.search.base import History, TrialOutcome
from adaptor.search.strategies.grasp.lattice import Lattice
from adaptor.stats.anova.model import Cell
from adaptor.stats.ranks import midranks
from adaptor.study import Study

MOST_KNOTS = 21
SMOOTHNESS = 0.35
"""The part of a number's range over which its values are alike."""
OWN_PART = 0.15
"""Of the variance of a number's effect: what a value does not share with those beside it."""
UNEXPLAINED = 0.3
"""The variance of a score that is left to interactions and noise."""
DOUBT = 1.5
"""In standard errors: the benefit of the doubt, without which a value that has not run would never be tried."""
KNOWLEDGE_WORTH = 20
"""In results of this search, which must be able to overrule it."""
MOST_CELLS = 1000
MOST_SITUATIONS = 5


class Quality:
    def __init__(self, study: Study, lattice: Lattice) -> None:
        self._study, self._lattice = study, lattice
        self._bases = [_basis(size, ordered) for size, ordered in zip(lattice.sizes, lattice.ordered, strict=True)]

    def of_values(self, history: History) -> list[Floats]:
        """For each parameter, a number for each of its values. Higher is better."""
        if not self._bases:
            return []
        ends = np.cumsum([basis.shape[1] for basis in self._bases])
        precision, evidence = np.eye(ends[-1]) * len(self._bases), np.zeros(ends[-1])
        for rows, losses, weight in self._groups(history):
            design = np.hstack([basis[column] for basis, column in zip(self._bases, rows.T, strict=True)])
            design -= design.mean(axis=0)
            precision += weight / UNEXPLAINED * design.T @ design
            evidence += weight / UNEXPLAINED * design.T @ _scores(losses)
        covariance = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
        effects, qualities = covariance @ evidence, []
        for basis, end in zip(self._bases, ends, strict=True):
            part = slice(end - basis.shape[1], end)
            variance = (basis @ covariance[part, part] * basis).sum(axis=1)
            qualities.append(basis @ effects[part] + DOUBT * np.sqrt(np.maximum(variance, 0)))
        return qualities

    def _groups(self, history: History) -> Iterator[tuple[Integers, Floats, float]]:
        """Results that can be compared with each other, and the weight of each."""
        sign = self._study.objective.sign
        own = [(each.configuration, loss) for each in history.trials if (loss := loss_of(each, sign)) is not None]
        own += [(history.baseline, sign * history.control.mean)] if history.control.count else []
        if own:
            yield self._lattice.locate([each for each, _ in own])[0], np.array([loss for _, loss in own]), 1.0
        known = self._knowledge(history)
        for cells in known:
            losses = np.array([np.inf if cell.harmful else sign * cell.summary.mean for cell in cells])
            rows = self._lattice.locate([cell.configuration for cell in cells])[0]
            yield rows, losses, min(KNOWLEDGE_WORTH / sum(map(len, known)), 1.0)

    def _knowledge(self, history: History) -> list[Sequence[Cell]]:
        """The nearest situations' cells, or a sample of them."""
        groups = history.known_by_situation(self._study.situation)
        random = np.random.default_rng(self._study.seed)
        return [[cells[at] for at in random.permutation(len(cells))[:MOST_CELLS]] for cells in groups[:MOST_SITUATIONS]]


def loss_of(trial: TrialOutcome, sign: int) -> float | None:
    """What failed or cost too much is worse than any other result. None if the trial says nothing."""
    if trial.harmful or trial.over_limit or trial.status == "failed":
        return np.inf
    return sign * trial.summary.mean if trial.summary.count else None


def _scores(losses: Floats) -> Floats:
    """By the logarithm of the rank, so that the differences among the good count most, and one disaster little."""
    return np.asarray(-np.log(midranks(losses) / len(losses)))


def _basis(size: int, ordered: bool) -> Floats:
    """A row for each value. Independent standard normal weights on its columns give an effect's prior."""
    basis = np.eye(min(size, MOST_KNOTS) if ordered else size)
    if ordered:
        knots = np.linspace(0, 1, len(basis))
        alike = (1 - OWN_PART) * np.exp(-0.5 * ((knots[:, None] - knots) / SMOOTHNESS) ** 2) + OWN_PART * basis
        places = np.linspace(0, 1, size)
        basis = np.column_stack([np.interp(places, knots, column) for column in np.linalg.cholesky(alike).T])
    return np.asarray(basis - basis.mean(axis=0))
