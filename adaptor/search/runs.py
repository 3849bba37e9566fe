"""Pooling a search's trials by configuration, with a noise estimate that holds for trials of a few events."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Integers
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.study.situations import Key, hashable_key

PRIOR_DEGREES_OF_FREEDOM = 10
"""The weight with which a trial's variance is shrunk toward the typical variance, since a few events may agree."""


@dataclass(frozen=True, slots=True)
class Runs:
    """The measured trials of a search, and then its control. Each is a run of one of the `configurations`."""

    configurations: list[Configuration]
    groups: Integers
    """The index of each run's configuration."""
    sizes: Floats
    values: Floats
    variances: Floats
    """The variance of each run's mean, or NaN for a single event."""
    awaits_cases: bool
    """Whether the search has events left, and those so far, of several configurations, are all the same."""

    @classmethod
    def of(cls, history: History) -> Runs:
        runs = [(each.key, each.summary, each.variance) for each in history.trials if each.summary.count]
        runs += [(hashable_key(history.baseline), history.control, None)] if history.control.count else []
        indexes: dict[Key, int] = {}
        groups = [indexes.setdefault(key, len(indexes)) for key, _, _ in runs]
        own = (math.nan if each.variance is None else each.variance / each.count for _, each, _ in runs)
        return cls(
            [dict(key) for key in indexes],
            np.array(groups, dtype=np.int64),
            np.array([summary.count for _, summary, _ in runs], dtype=float),
            np.array([summary.mean for _, summary, _ in runs]),
            np.array([each if given is None else given for (*_, given), each in zip(runs, own, strict=True)]),
            bool(history.allowance)
            and len(indexes) > 1
            and len({summary.mean for _, summary, _ in runs}) == 1
            and not any(summary.squares for _, summary, _ in runs),
        )

    @property
    def counts(self) -> Floats:
        """Each configuration's events."""
        return self._summed(self.sizes)

    @property
    def means(self) -> Floats:
        return self._summed(self._shares * self.values)

    def noise(self) -> Floats:
        """The variance of each configuration's mean, from its own events alone."""
        return self._summed(self._shares**2 * self.variances)

    def moderated_noise(self, units: Floats) -> Floats:
        """The variance of each configuration's mean, in its unit, with what the other runs show about the noise."""
        freedom = np.where(np.isnan(self.variances), 0, self.sizes - 1)
        per_event = np.nan_to_num(self.variances) * self.sizes / units[self.groups] ** 2
        # One wild configuration must not set the typical variance, and a median would miss rare events.
        varying = per_event[per_event > 0]
        capped = np.minimum(per_event, np.quantile(varying, 0.9, method="higher")) if len(varying) else per_event
        weights = np.minimum(freedom, PRIOR_DEGREES_OF_FREEDOM)
        typical = weights @ capped / max(weights.sum(), 1)
        shrunk = (freedom * per_event + PRIOR_DEGREES_OF_FREEDOM * typical) / (freedom + PRIOR_DEGREES_OF_FREEDOM)
        # Events that all agree may be a rate of rare cases, of which this run happened to have none.
        variances = np.where(per_event > 0, shrunk, typical or float(self.awaits_cases)) / self.sizes
        deviations = (self.values - self.means[self.groups]) / units[self.groups]
        return self._summed(self._shares**2 * (variances + self._between_runs(deviations, variances)))

    def _between_runs(self, deviations: Floats, variances: Floats) -> float:
        """The variance by which repeats differ beyond their events' noise, as under drift: a moment estimate."""
        if not (freedom := len(self.groups) - len(self.configurations)):
            return 0.0
        others = 1 - self._shares
        expected = variances * (1 - 2 * self._shares) + self._summed(self._shares**2 * variances)[self.groups]
        exposure = others - self._shares + self._summed(self._shares**2)[self.groups]
        # The margin is one standard error, so that independent events seldom get any.
        excess = self.sizes @ (deviations**2 - expected * (1 + math.sqrt(2 / freedom)))
        return max(float(excess / (self.sizes @ exposure)), 0.0)

    @property
    def _shares(self) -> Floats:
        return np.asarray(self.sizes / self.counts[self.groups])

    def _summed(self, values: Floats) -> Floats:
        return np.bincount(self.groups, values, len(self.configurations)).astype(float)
