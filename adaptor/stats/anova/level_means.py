"""Each factor's mean at each of its levels, adjusted for the other factors."""

from __future__ import annotations

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.anova.cell_table import CellTable, Level


def level_means(table: CellTable) -> dict[str, tuple[tuple[Level, float], ...]]:
    """Predictions of the additive model, with the other factors averaged evenly over their levels.

    A nested factor's means are centred on the cells in which it is active.
    """
    columns = np.hstack([table.columns(()), *(table.columns((each,)) for each in range(len(table.factors)))])
    weights = _weights(table, columns[:, 1:])
    centre = weights @ columns[:, 1:] / weights.sum()
    centred = columns[:, 1:] - centre
    slopes = _inverse_gram(centred, weights)[0] @ (centred.T @ (weights * table.deviations))
    middle = weights @ table.deviations / weights.sum() - centre @ slopes

    means = {}
    start = 0
    for factor, (name, levels) in enumerate(zip(table.factors, table.levels, strict=True)):
        width, active, level = table.width((factor,)), table.active((factor,)), middle
        if factor in table.nested and levels:
            level = np.average(table.deviations[active], weights=table.counts[active])
        shifts = table.contrasts[factor][: len(levels)] @ slopes[start : start + width]
        means[name] = tuple(zip(levels, (table.mean + (level + shifts)).tolist(), strict=True))
        start += width
    return means


def _weights(table: CellTable, columns: Floats) -> Floats:
    """The inverse of each cell's variance about the additive model: its sampling noise plus interactions.

    Weighting by count alone would hide a bad cell that a guardrail cut short, and weighting evenly would
    trust one noisy event as much as thousands. The interactions' variance is a moment estimate.
    """
    counts = table.counts
    if counts.min() == counts.max() or not table.within_squares:
        return np.ones(len(table))
    centred = columns - counts @ columns / table.count
    inverse, rank = _inverse_gram(centred, counts)
    residual_df = len(table) - 1 - rank
    if residual_df <= 0:
        return np.ones(len(table))
    solver = centred @ inverse
    residuals = table.deviations - solver @ (centred.T @ (counts * table.deviations))
    leverages = counts * (np.einsum("ij,ij->i", solver, centred) + 1 / table.count)
    noise = table.within_squares / (table.count - len(table))
    excess = max(0.0, float(counts @ residuals**2) - residual_df * noise)
    variances: Floats = noise / counts + excess / max(float(counts @ (1 - leverages)), 1.0)
    return variances.min() / variances if variances.all() else np.ones(len(table))


def _inverse_gram(centred: Floats, weights: Floats) -> tuple[Floats, int]:
    """Returns the Gram matrix's pseudo-inverse, which splits an effect among aliased factors, and its rank."""
    values, vectors = np.linalg.eigh(centred.T @ (centred * weights[:, None]))
    kept = values > 1e-12 * values.max(initial=0.0)
    return (vectors[:, kept] / values[kept]) @ vectors[:, kept].T, int(kept.sum())
