"""The probability that a candidate stays within the guardrails and does not fail."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import log_ndtr, ndtri

from adaptor.core.arrays import Floats
from adaptor.search.base import History
from adaptor.search.gp.surrogate import Surrogate
from adaptor.search.space import Space
from adaptor.search.training_data import MAX_KNOWLEDGE, TrainingData
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail


class FeasibilityModel:
    """A Gaussian process for each guardrail's excess over its limit, and one for failure.

    The processes are smooth, because harm at one configuration must count against its neighbours. Each method returns
    a log probability for each position.
    """

    def __init__(self, study: Study, space: Space, history: History) -> None:
        cells = [cell for cell in history.known_here() if cell.costs]
        costs = [(cell.configuration, cell.costs) for cell in cells[-MAX_KNOWLEDGE:]]
        costs += [(trial.configuration, trial.costs) for trial in history.trials]
        self._guardrails: list[Surrogate] = []
        self._confirmations: list[tuple[float, float]] = []
        """For each guardrail: the variance of a confirmation's reading, and how far below the limit it must be."""
        for guardrail in study.guardrails:
            label = guardrail.label
            readings = [(each, cost[label]) for each, cost in costs if cost.get(label, Summary()).count]
            control = sum((trial.control_costs.get(label, Summary()) for trial in history.trials), Summary())
            readings += [(history.baseline, control)] if control.count else []
            threshold = guardrail.threshold(control.mean if control.count else None)
            if readings and threshold is not None:
                # Where the baseline is beyond the limit, the baseline's value is the limit.
                baseline_is_beyond = control.count > 0 and guardrail.sign * (control.mean - threshold) > 0
                counts = np.array([summary.count for _, summary in readings])
                data = _excess(
                    guardrail,
                    TrainingData.of(space, readings),
                    counts,
                    control.mean if baseline_is_beyond else threshold,
                    has_small_trials=history.allowance is not None,
                )
                # Far from all measurements, a cost is as likely to be over the limit as under it.
                self._guardrails.append(Surrogate(space, data, prior_mean=0.0, smooth=True))
                noise = float(np.median(data.noise * counts)) / study.confirmation_samples
                lenient = baseline_is_beyond or threshold == (
                    1 if guardrail.sign < 0 and guardrail.statistic == "rate" else 0
                )
                margin = 0.0 if lenient else -float(ndtri(guardrail.alpha)) * math.sqrt(noise)
                self._confirmations.append((noise, margin))
        self._all = list(self._guardrails)
        if any(trial.failed for trial in history.trials):
            rows = space.positions([history.baseline, *(trial.configuration for trial in history.trials)])
            labels = 2.0 * np.array([False, *(trial.failed for trial in history.trials)]) - 1
            self._all.append(Surrogate(space, TrainingData(rows, labels, np.full(len(rows), 0.01)), smooth=True))

    def log_feasible(self, rows: Floats) -> Floats:
        """A trial stays within the guardrails and does not fail."""
        return _log_below_zero(self._all, rows)

    def log_within_guardrails(self, rows: Floats) -> Floats:
        return _log_below_zero(self._guardrails, rows)

    def log_confirmable(self, rows: Floats) -> Floats:
        """A confirmation shows that every guardrail holds. A cost that is only just within its limit fails that."""
        total = np.zeros(len(rows))
        for surrogate, (noise, margin) in zip(self._guardrails, self._confirmations, strict=True):
            mean, variance, _ = surrogate.posterior(rows)
            total += log_ndtr(-(mean + margin) / np.sqrt(variance + noise))
        return total


def _log_below_zero(surrogates: list[Surrogate], rows: Floats) -> Floats:
    posteriors = (surrogate.posterior(rows) for surrogate in surrogates)
    return sum((log_ndtr(-each.mean / np.sqrt(each.variance)) for each in posteriors), np.zeros(len(rows)))


def _excess(
    guardrail: Guardrail, costs: TrainingData, counts: Floats, limit: float, has_small_trials: bool
) -> TrainingData:
    """How much worse than the limit each value is, on a scale that stabilises the variance.

    `counts` has the events behind each value.
    """
    rows, means, noise, sign = costs.rows, costs.values, np.nan_to_num(costs.noise), guardrail.sign
    if guardrail.statistic == "rate":
        means, limit = (means, limit) if sign > 0 else (1 - means, 1 - limit)
        # On the arcsine scale a rate's noise depends on the count alone. A limit of 0 counts as half an event.
        limit = min(max(limit, 0.5 / counts.max()), 1.0)
        if has_small_trials and limit < 1:
            # The arcsine of a rate among a few events is far too low on average, so its tangent at the limit is used.
            variance = limit * (1 - limit)
            overall = float(np.clip(np.average(means, weights=counts), limit, max(limit, 0.5)))
            noise = overall * (1 - overall) / variance / (4 * counts)
            return TrainingData(rows, (means - limit) / (2 * math.sqrt(variance)), noise)
        angle = math.asin(math.sqrt(limit))
        return TrainingData(rows, np.arcsin(np.sqrt(np.clip(means, 0, 1))) - angle, 1 / (4 * counts))
    if limit > 0 and np.all(means > 0):
        return TrainingData(rows, sign * np.log(means / limit), (np.sqrt(noise) / means) ** 2)
    return TrainingData(rows, sign * (means - limit), noise)
