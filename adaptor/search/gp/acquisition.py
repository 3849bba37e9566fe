"""The acquisition function: expected improvement per cost of a trial, weighted by the probability of feasibility."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr

from adaptor.core.arrays import Floats, Mask
from adaptor.core.configuration import Configuration
from adaptor.search import candidates
from adaptor.search.gp.search_model import SearchModel
from adaptor.search.gp.settings import GP
from adaptor.search.simplification import reverted, rounded
from adaptor.study.situations import hashable_key


class ScoredCandidate(NamedTuple):
    configuration: Configuration
    log_value: float
    """The logarithm of the acquisition value."""


class AcquisitionFunction:
    """Scores the candidates for the next trial: new configurations, and repeats of the incumbent's rivals."""

    def __init__(self, model: SearchModel, random: np.random.Generator, trials: int) -> None:
        """`trials` is how many the whole search can have."""
        self._caution = min(math.sqrt(GP.cautious_trials / trials), 1.0)
        self._model, self._space, self._random = model, model.space, random
        self._excluded = model.history.excluded()
        self._anchors = model.space.positions([model.incumbent, model.history.baseline])
        self._tried = np.vstack(
            [
                model.data.rows,
                model.space.positions([t.configuration for t in model.history.trials if not t.summary.count]),
            ]
        )
        self._margin = _exploration_margin(model)
        self.largest_improvement = 0.0
        """The highest expected improvement of any feasible candidate that has been scored, in units of the loss."""

    def maximize(self, free: tuple[str, ...], at_least: float = -math.inf) -> ScoredCandidate | None:
        """The best untried candidate that differs from the incumbent in the `free` parameters only.

        Returns None if its log value would be below `at_least`.
        """
        rows, scores, moved = self._candidates
        fixed, good = [name not in free for name in self._space.names], np.searchsorted(-scores, -at_least, "right")
        for at in np.flatnonzero(~moved[:good, fixed].any(axis=1)):
            if self._is_new(found := self._space.configuration(rows[at], self._model.incumbent)):
                return ScoredCandidate(found, float(scores[at]))
        return None

    def simplified(self, new: ScoredCandidate) -> Configuration:
        """The candidate with as few changes from the incumbent, and as few digits, as keep most of its value."""

        def slack(configurations: Sequence[Configuration]) -> Floats:
            rows = self._space.positions(configurations)
            is_new = self._is_untried(rows) & np.array([self._is_new(each) for each in configurations])
            return np.where(is_new, self._log_value(rows) - new.log_value - math.log(GP.kept_value), -np.inf)

        incumbent = self._model.incumbent
        return rounded(self._space, reverted(self._space, new.configuration, incumbent, slack), incumbent, slack)

    def best_rival(self) -> ScoredCandidate | None:
        """The measured configuration that it would pay most to compare with the incumbent again."""
        model, history = self._model, self._model.history
        is_noisy = model.event_variance or any(trial.summary.count == 1 for trial in history.trials)
        # In a replay, a configuration's remaining events are reserved for the confirmation.
        if not is_noisy or self._space.recorded is not None:
            return None
        rivals = [at for at, each in enumerate(model.eligible) if each not in (model.incumbent, *history.dropped)]
        scores = self._log_value(model.eligible_rows[rivals], GP.max_repeat_gap)
        if scores.max(initial=-np.inf) == -np.inf:
            return None
        return ScoredCandidate(model.eligible[rivals[int(scores.argmax())]], float(scores.max()))

    def _is_new(self, configuration: Configuration) -> bool:
        return hashable_key(configuration) not in self._excluded and self._space.can_try(configuration)

    def _is_untried(self, rows: Floats) -> Mask:
        """Whether no trial was at almost each position. The radius shrinks so that a long search does not run out."""
        radius = min(GP.duplicate_radius, 0.2 / max(len(self._tried), 1))
        radii = [radius if math.isinf(axis.size) else 1e-9 for axis in self._space.axes]
        return np.asarray((cdist(rows / radii, self._tried / radii, "chebyshev") > 1).all(axis=1))

    @cached_property
    def _candidates(self) -> tuple[Floats, Floats, Mask]:
        """Untried positions, best first, with their log values and the columns in which they leave the incumbent."""
        space, random, centre = self._space, self._random, self._anchors[0]
        rows, scores = np.zeros((0, len(centre))), np.zeros(0)
        for _ in range(1 if candidates.is_enumerable(space) else 1 + GP.refinements):
            new = (
                candidates.perturbed(space, rows[:5], random) if len(rows) else candidates.around(space, centre, random)
            )
            new = random.permutation(new[self._is_untried(new)])  # A tie must not always go to the first parameter.
            rows, scores = np.vstack([rows, new]), np.append(scores, self._log_value(new))
            order = np.argsort(-scores, kind="stable")
            rows, scores = rows[order], scores[order]
        # A parameter that returns to its baseline because it became inactive was not varied.
        return rows, scores, space.moved(rows, centre) & space.active(rows)

    def _log_value(self, rows: Floats, max_gap: float = math.inf) -> Floats:
        """A position that is worse than the incumbent by more than `max_gap` standard deviations has no value."""
        surrogate, log_feasible = self._model.surrogate, self._model.feasibility.log_feasible(rows)
        posterior = surrogate.posterior(np.vstack([self._anchors, rows]), 2)
        (gap, sd), (excess, excess_sd) = ([each[2:] for each in posterior.difference_from(at)] for at in (0, 1))
        improvements = expected_improvement(-gap, sd) * np.exp(log_feasible)
        self.largest_improvement = float(improvements.max(initial=self.largest_improvement))
        # A noisy trial resolves only a part of the uncertainty: this is how far it can move the posterior mean.
        resolved = sd**2 / np.sqrt(sd**2 + surrogate.noise)
        improvement = expected_improvement(-self._margin - gap / surrogate.scale, resolved / surrogate.scale)
        scores = np.log(np.maximum(improvement, GP.min_improvement)) - self._log_cost(excess, excess_sd)
        return np.where(gap < max_gap * sd, scores + GP.feasibility_power * log_feasible, -np.inf)

    def _log_cost(self, excess: Floats, excess_sd: Floats) -> Floats:
        """The log cost of a trial whose loss exceeds the baseline's by this much.

        The cost is one trial plus the expected harm, divided by the probability of beating the baseline.
        """
        unit = 1.0 if self._model.data.is_log else 2 * self._model.surrogate.scale
        mean, sd = excess / unit, np.minimum(GP.harm_sd_factor * excess_sd / unit, GP.max_harm_sd)
        # The harm is E[max(ratio - 1, 0)] for a log-normal ratio of the candidate's loss to the baseline's.
        above = np.exp(np.minimum(mean + sd**2 / 2 + log_ndtr(mean / sd + sd), 100))
        harm = np.maximum(above - ndtr(mean / sd), 0)
        return np.asarray(self._caution * (np.log1p(GP.harm_weight * harm) - log_ndtr(-excess / excess_sd)))


def expected_improvement(mean: Floats, sd: Floats) -> Floats:
    """E[max(gain, 0)] for a normally distributed gain."""
    z = mean / sd
    return np.asarray(mean * ndtr(z) + sd * (np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)))


def _exploration_margin(model: SearchModel) -> float:
    """A search that has stopped improving demands more, or it would spend all its trials on one plateau."""
    data, best, stagnant = model.data, np.inf, 0
    tried = len({trial.key for trial in model.history.trials if trial.summary.count})
    for loss, error in zip(data.values[:tried], np.sqrt(data.noise[:tried]), strict=True):
        improved = loss < best - GP.progress_errors * error
        best, stagnant = (loss, 0) if improved else (best, min(stagnant + 1, GP.max_stagnation))
    return GP.exploration_step * stagnant
