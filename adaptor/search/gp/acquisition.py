"""The acquisition function: expected improvement per cost of a trial, weighted by the probability of feasibility."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search import candidates
from adaptor.search.base import History
from adaptor.search.gp.feasibility import FeasibilityModel
from adaptor.search.gp.settings import GP
from adaptor.search.gp.surrogate import Surrogate
from adaptor.search.space import Space
from adaptor.search.training_data import TrainingData, loss_data
from adaptor.study import Study
from adaptor.study.situations import hashable_key


class ScoredCandidate(NamedTuple):
    configuration: Configuration
    log_value: float
    """The logarithm of the acquisition value."""


class AcquisitionFunction:
    """Fits the surrogate and the feasibility model to one history, and scores candidates with them."""

    def __init__(self, study: Study, space: Space, history: History) -> None:
        self._space, self._history, self._random = space, history, history.random(study.seed)
        baseline = space.positions([history.baseline])[0]
        data, knowledge = loss_data(study, space, history)
        at_baseline, self._is_log = data.values_at(baseline), data.is_log
        measured = sum(bool(trial.summary.count) for trial in history.trials)
        self._margin, self._harm_weight = _exploration(data[np.arange(measured)], at_baseline)
        failed = [trial.configuration for trial in history.trials if trial.failed and not trial.summary.count]
        data = data if knowledge.is_informative else data.with_outliers_damped(baseline)
        data = data.with_failures(space.positions(failed), baseline)
        first_regret = float(data.values[0] - at_baseline.mean()) if len(at_baseline) else 0.0
        self._surrogate = Surrogate(space, data, knowledge, data.prior_mean(baseline), first_regret)
        self._tried = space.positions([trial.configuration for trial in history.trials])
        self._feasibility = FeasibilityModel(study, space, history)
        self._eligible = [configuration for configuration, _ in history.eligible()]
        self.best = self._eligible[self._best_of(space.positions(self._eligible))] if self._eligible else None
        """The eligible configuration with the lowest posterior mean, so that a lucky measurement does not decide."""
        self.incumbent = self.best or history.baseline
        """The configuration to improve on: `best`, or the baseline if that was measured and is better."""
        self._anchors = space.positions([self.incumbent, history.baseline])
        if len(at_baseline) and self._best_of(self._anchors) == 1:
            self.incumbent, self._anchors = history.baseline, self._anchors[[1, 1]]
        self._rows, self._scores = np.zeros((0, len(space.names))), np.zeros(0)

    def maximize(self, free: tuple[str, ...]) -> ScoredCandidate | None:
        """The best untried candidate that differs from the incumbent in the `free` parameters only."""
        if not len(self._rows):
            self._score_candidates()
        space, excluded = self._space, self._history.excluded()
        inside = np.flatnonzero(~(self._moved & [name not in free for name in space.names]).any(axis=1))
        for at in inside[np.argsort(-self._scores[inside], kind="stable")]:
            found = space.configuration(self._rows[at], self.incumbent)
            if hashable_key(found) not in excluded and space.allows(found) and not self._is_duplicate(self._rows[at]):
                return ScoredCandidate(found, float(self._scores[at]))
        return None

    def best_to_repeat(self, new: ScoredCandidate | None) -> Configuration | None:
        """The incumbent or a close rival, if measuring it again is a better use of a trial than the `new` candidate."""
        rivals = [each for each in self._eligible if each != self.incumbent]
        noisy = any(trial.summary.count == 1 or trial.summary.squares for trial in self._history.trials)
        # In a replay, a configuration's remaining events are reserved for the confirmation.
        if not rivals or not noisy or self._space.recorded is not None:
            return None
        rows = self._space.positions([self.incumbent, *rivals])
        posterior = self._surrogate.posterior(rows, 1)
        gap, sd = posterior.difference_from(0)
        scores = np.where(gap < GP.max_repeat_gap * sd, self._log_value(rows), -np.inf)
        rival = int(scores[1:].argmax()) + 1
        if scores[rival] <= (new.log_value + math.log(GP.repeat_factor) if new else -np.inf):
            return None
        is_less_certain = self.incumbent == self.best and posterior.variance[0] > posterior.variance[rival]
        return self.incumbent if is_less_certain else rivals[rival - 1]

    def best_to_confirm(self) -> Configuration | None:
        """Maximises the gain times the probability of passing the guardrails, which may favour a runner-up."""
        rows = self._space.positions([self._history.baseline, *self._eligible])
        loss = self._surrogate.posterior(rows).mean
        expected = (loss[0] - loss[1:]) * np.exp(self._feasibility.log_confirmable(rows[1:]))
        return self._eligible[int(expected.argmax())] if expected.max(initial=0) > 0 else self.best

    def _is_duplicate(self, row: Floats) -> bool:
        """Whether a trial was at almost this position. The radius shrinks so that a long search does not run out."""
        radius = min(GP.duplicate_radius, 0.2 / max(len(self._tried), 1))
        radii = [radius if math.isinf(axis.size) else 1e-9 for axis in self._space.axes]
        return bool((np.abs(self._tried - row) <= radii).all(axis=1).any())

    def _best_of(self, rows: Floats) -> int:
        # A configuration that is probably over a limit would not be promoted, so it ranks last.
        over = self._feasibility.log_within_guardrails(rows) < math.log(0.5)
        return int(np.lexsort([self._surrogate.posterior(rows).mean, over])[0])

    def _score_candidates(self) -> None:
        self._add(candidates.around(self._space, self._anchors[0], self._random))
        for _ in range(0 if candidates.is_enumerable(self._space) or not len(self._rows) else GP.refinements):
            self._add(candidates.perturbed(self._space, self._rows[np.argsort(-self._scores)[:5]], self._random))
        # A parameter that returns to its baseline because it became inactive was not varied.
        self._moved = self._space.moved(self._rows, self._anchors[0]) & self._space.active(self._rows)

    def _add(self, rows: Floats) -> None:
        # Shuffle, so that a tie does not always go to the first parameter.
        rows = self._random.permutation(rows)
        self._rows, self._scores = np.vstack([self._rows, rows]), np.append(self._scores, self._log_value(rows))

    def _log_value(self, rows: Floats) -> Floats:
        surrogate = self._surrogate
        posterior = surrogate.posterior(np.vstack([self._anchors, rows]), 2)
        gap, sd = posterior.difference_from(0)
        # A noisy trial resolves only a part of the uncertainty: this is how far it can move the posterior mean.
        resolved = sd**2 / np.sqrt(sd**2 + surrogate.noise)
        improvement = expected_improvement(-self._margin - gap / surrogate.scale, resolved / surrogate.scale)
        scores = np.log(np.maximum(improvement, GP.min_improvement)) - self._log_cost(*posterior.difference_from(1))
        return np.asarray(scores[2:] + GP.feasibility_power * self._feasibility.log_feasible(rows))

    def _log_cost(self, excess: Floats, excess_sd: Floats) -> Floats:
        """The log cost of a trial whose loss exceeds the baseline's by this much.

        The cost is one trial plus the expected harm, divided by the probability of beating the baseline.
        """
        unit = 1.0 if self._is_log else 2 * self._surrogate.scale
        mean, sd = excess / unit, np.minimum(GP.harm_sd_factor * excess_sd / unit, GP.max_harm_sd)
        # The harm is E[max(ratio - 1, 0)] for a log-normal ratio of the candidate's loss to the baseline's.
        above = np.exp(np.minimum(mean + sd**2 / 2 + log_ndtr(mean / sd + sd), 100))
        harm = np.maximum(above - ndtr(mean / sd), 0)
        return np.asarray(np.log1p(self._harm_weight * harm) - log_ndtr(-excess / excess_sd))


def expected_improvement(mean: Floats, sd: Floats) -> Floats:
    """E[max(gain, 0)] for a normally distributed gain."""
    z = mean / sd
    return np.asarray(mean * ndtr(z) + sd * (np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)))


def _exploration(trials: TrainingData, at_baseline: Floats) -> tuple[float, float]:
    """The margin of the expected improvement, and the weight of harm.

    A search that has stopped improving explores more, or it would spend all its trials on one plateau.
    """
    best, stagnant = np.inf, 0
    for loss, error in zip(trials.values, np.sqrt(trials.noise), strict=True):
        improved = loss < best - GP.progress_errors * error
        best, stagnant = (loss, 0) if improved else (best, min(stagnant + 1, GP.max_stagnation))
    # Only a search that has so far cost less than the baseline would have may take more risk.
    excess = trials.values - at_baseline.mean() if len(at_baseline) else np.array([np.inf])
    is_ahead = (np.expm1(np.minimum(excess, 100)) if trials.is_log else excess).sum() <= 0
    return GP.exploration_step * stagnant, GP.harm_weight * (0.5**stagnant if is_ahead else 1.0)
