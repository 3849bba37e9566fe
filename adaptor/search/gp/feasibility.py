"""The chance that a candidate stays within the guardrails, and does not fail."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr, ndtri

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.gp.surrogate import Surrogate
from adaptor.search.space import Space
from adaptor.search.training_data import MOST_KNOWLEDGE, TrainingData, noise_of
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.sections import Guardrail


class FeasibilityModel:
    """A Gaussian process for each guardrail's excess over its limit, and one for failure.

    They are smooth: harm at one configuration must count against its neighbours.
    """

    def __init__(self, study: Study, space: Space, history: History) -> None:
        cells = [cell for cell in history.known_here() if cell.costs]
        costs = [(cell.configuration, cell.costs) for cell in cells[-MOST_KNOWLEDGE:]]
        costs += [(trial.configuration, trial.costs) for trial in history.trials]
        self._guardrails: list[Surrogate] = []
        self._proofs: list[tuple[float, float]] = []
        """For each guardrail: the variance of a confirmation's reading, and how far under the limit that must lie."""
        for guardrail in study.guardrails:
            label = guardrail.label
            read = [(each, own[label]) for each, own in costs if own.get(label, Summary()).count]
            control = sum((trial.control_costs.get(label, Summary()) for trial in history.trials), Summary())
            read += [(history.baseline, control)] if control.count else []
            if read:
                points = _excess(guardrail, space, read, control)
                # What is far from all that was measured may as well be over the limit as under it.
                self._guardrails.append(Surrogate(space, points, usual=0.0, smooth=True))
                noise = float(np.median(points.noise * [each.count for _, each in read])) / study.confirmation_samples
                lenient = guardrail.limit == 0 or (control.count > 0 and control.mean > guardrail.limit)
                self._proofs.append((noise, 0.0 if lenient else -float(ndtri(guardrail.alpha)) * math.sqrt(noise)))
        self._all = list(self._guardrails)
        if any(trial.failed for trial in history.trials):
            rows = space.positions([history.baseline, *(trial.configuration for trial in history.trials)])
            failed = np.array([False, *(trial.failed for trial in history.trials)])
            points = TrainingData(rows, 2.0 * failed - 1, np.full(len(rows), 0.01))
            self._all.append(Surrogate(space, points, smooth=True))

    def log_safe(self, rows: Floats) -> Floats:
        return _log_below_zero(self._all, rows)

    def log_within_guardrails(self, rows: Floats) -> Floats:
        return _log_below_zero(self._guardrails, rows)

    def log_shown_within(self, rows: Floats) -> Floats:
        """That a confirmation shows each guardrail to hold. At the limit it does not, though the cost be within it."""
        chance = np.zeros(len(rows))
        for surrogate, (noise, margin) in zip(self._guardrails, self._proofs, strict=True):
            belief = surrogate.belief(rows)
            chance += log_ndtr(-(belief.mean + margin) / np.sqrt(belief.variance + noise))
        return chance


def _log_below_zero(surrogates: list[Surrogate], rows: Floats) -> Floats:
    beliefs = (surrogate.belief(rows) for surrogate in surrogates)
    return sum((log_ndtr(-belief.mean / np.sqrt(belief.variance)) for belief in beliefs), np.zeros(len(rows)))


def _excess(
    guardrail: Guardrail, space: Space, read: list[tuple[Configuration, Summary]], control: Summary
) -> TrainingData:
    rows = space.positions([configuration for configuration, _ in read])
    means, counts = np.array([(summary.mean, summary.count) for _, summary in read]).T
    # Where the baseline is over the limit, a candidate is held to the baseline.
    limit = max(guardrail.limit, control.mean) if control.count else guardrail.limit
    if guardrail.statistic == "rate":
        # On this scale a rate's noise depends on the count alone. A limit of 0 is taken as half a case.
        limit = min(max(limit, 0.5 / counts.max()), 1.0)
        return TrainingData(
            rows, np.arcsin(np.sqrt(np.clip(means, 0, 1))) - math.asin(math.sqrt(limit)), 1 / (4 * counts)
        )
    noise = np.nan_to_num([noise_of(summary) for _, summary in read])
    if limit > 0 and np.all(means > 0):
        return TrainingData(rows, np.log(means / limit), (np.sqrt(noise) / means) ** 2)
    return TrainingData(rows, means - limit, noise)
