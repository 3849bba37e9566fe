"""What each candidate promises: its expected improvement, weighed by the chance that it does no harm."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr
from skopt.acquisition import gaussian_ei

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.gp import candidates
from adaptor.search.gp.feasibility import FeasibilityModel
from adaptor.search.gp.stagnation import Stagnation
from adaptor.search.gp.surrogate import Surrogate
from adaptor.search.gp.transfer import has_a_lesson
from adaptor.search.space import Space
from adaptor.search.training_data import points_of
from adaptor.study import Study
from adaptor.study.situations import key_of

HARM_WEIGHT = 4.0
"""A trial that is expected to cost a quarter more than the baseline counts as two."""
CLIFFS = 1.5
"""Harm is reckoned with this much more spread than the surrogate's, since real systems are less smooth."""
WIDEST = 2.0
"""With no limit on that spread, the far tail alone would keep the search at the baseline."""
SAFETY = 2.0
"""The power of the chance to stay within the guardrails."""
HOPELESS = 1e-5
"""Among candidates that promise less than this part of the spread, only the harm to expect decides."""
ALIKE = 0.01
"""Floats this close, as a part of their range, are one configuration."""
REFINEMENTS = 2
REPEAT = 4.0
"""A configuration is measured again only if that promises this many times as much as a new one."""
DOUBT = 1.0
"""Nor is it if it lies this many standard deviations behind the best."""


@dataclass(frozen=True, slots=True)
class ScoredCandidate:
    configuration: Configuration
    promise: float
    """A logarithm."""


@dataclass(frozen=True, slots=True)
class _Normal:
    """A belief, in the form that scikit-optimize asks for it."""

    mean: Floats
    deviation: Floats

    def predict(self, _: Floats, return_std: bool) -> tuple[Floats, Floats]:
        return self.mean, self.deviation


class AcquisitionFunction:
    def __init__(self, study: Study, space: Space, history: History) -> None:
        self._space, self._history = space, history
        self._random = history.random(study.seed)
        self._baseline = space.positions([history.baseline])[0]
        points, known = points_of(study, space, history)
        at_baseline, self._relative = points.at(self._baseline), points.relative
        self._stall = Stagnation.of(points, sum(bool(trial.summary.count) for trial in history.trials), at_baseline)
        failed = [trial.configuration for trial in history.trials if trial.failed and not trial.summary.count]
        points = points if has_a_lesson(known) else points.tempered(self._baseline)
        points = points.with_failures(space.positions(failed), self._baseline)
        setback = float(points.loss[0] - at_baseline.mean()) if len(at_baseline) else 0.0
        self._surrogate = Surrogate(space, points, known, points.usual(self._baseline), setback)
        self._tried = space.positions([trial.configuration for trial in history.trials])
        self._risk = FeasibilityModel(study, space, history)
        self.best = self._best()
        """The eligible configuration with the lowest expected loss: a lucky measurement does not decide."""
        self.held = self.best or history.baseline
        self._anchors = space.positions([self.held, history.baseline])
        if len(at_baseline) and self._first_of(self._anchors) == 1:
            self.held, self._anchors = history.baseline, self._anchors[[1, 1]]
        self._rows, self._promise = np.zeros((0, len(space.names))), np.zeros(0)

    def most_promising(self, moved: tuple[str, ...]) -> ScoredCandidate | None:
        """The best untried candidate that differs from `held` in these parameters only."""
        if not len(self._rows):
            self._survey()
        space, spent = self._space, self._history.spent()
        fixed = [name not in moved for name in space.names]
        inside = np.flatnonzero(~(self._moved & fixed).any(axis=1))
        for at in inside[np.argsort(-self._promise[inside], kind="stable")]:
            configuration = space.configuration(self._rows[at], self.held)
            if (
                key_of(configuration) not in spent
                and space.allows(configuration)
                and not self._is_alike(self._rows[at])
            ):
                return ScoredCandidate(configuration, float(self._promise[at]))
        return None

    def worth_repeating(self, new: ScoredCandidate | None) -> Configuration | None:
        """A close rival of the best, if measuring it again is a better use of a trial than the new option."""
        rivals = [each for each, _ in self._history.eligible() if each != self.held]
        noisy = any(trial.summary.count == 1 or trial.summary.squares for trial in self._history.trials)
        # What a recording has left of a configuration belongs to the confirmation.
        if not rivals or not noisy or self._space.held is not None:
            return None
        rows = self._space.positions([self.held, *rivals])
        belief = self._surrogate.belief(rows, 1)
        behind, deviation = belief.against(0)
        promise = np.where(behind < DOUBT * deviation, self._promise_of(rows), -np.inf)
        rival = int(promise[1:].argmax()) + 1
        if promise[rival] <= (new.promise + math.log(REPEAT) if new else -np.inf):
            return None
        held_is_vaguer = self.held == self.best and belief.variance[0] > belief.variance[rival]
        return self.held if held_is_vaguer else rivals[rival - 1]

    def best_to_confirm(self) -> Configuration | None:
        """The gain to expect of a confirmation: a slightly worse candidate may be far surer to pass its guardrails."""
        eligible = [configuration for configuration, _ in self._history.eligible()]
        rows = self._space.positions([self._history.baseline, *eligible])
        loss = self._surrogate.belief(rows).mean
        expected = (loss[0] - loss[1:]) * np.exp(self._risk.log_shown_within(rows[1:]))
        return eligible[int(expected.argmax())] if expected.max(initial=0) > 0 else self.best

    def _is_alike(self, row: Floats) -> bool:
        """To a trial, but for the last digits. The radius shrinks in a long search, which would fill the space."""
        radius = min(ALIKE, 0.2 / max(len(self._tried), 1))
        near = [radius if math.isinf(axis.size) else 1e-9 for axis in self._space.axes]
        return bool((np.abs(self._tried - row) <= near).all(axis=1).any())

    def _best(self) -> Configuration | None:
        eligible = [configuration for configuration, _ in self._history.eligible()]
        return eligible[self._first_of(self._space.positions(eligible))] if eligible else None

    def _first_of(self, rows: Floats) -> int:
        # One that is probably over a limit would not be promoted.
        over = self._risk.log_within_guardrails(rows) < math.log(0.5)
        return int(np.lexsort([self._surrogate.belief(rows).mean, over])[0])

    def _survey(self) -> None:
        self._add(candidates.around(self._space, self._anchors[0], self._random))
        for _ in range(0 if candidates.is_listed(self._space) or not len(self._rows) else REFINEMENTS):
            self._add(candidates.beside(self._space, self._rows[np.argsort(-self._promise)[:5]], self._random))
        self._moved = self._space.moved(self._rows, self._anchors[0])

    def _add(self, rows: Floats) -> None:
        # Shuffled, so that a tie does not always go to the first parameter.
        rows = self._random.permutation(rows)
        self._rows, self._promise = np.vstack([self._rows, rows]), np.append(self._promise, self._promise_of(rows))

    def _promise_of(self, rows: Floats) -> Floats:
        surrogate = self._surrogate
        belief = surrogate.belief(np.vstack([self._anchors, rows]), 2)
        behind, deviation = belief.against(0)
        # A noisy trial reveals only a part of what is unknown.
        revealed = deviation**2 / np.sqrt(deviation**2 + surrogate.noise)
        normal = _Normal(behind / surrogate.scale, revealed / surrogate.scale)
        improvement = gaussian_ei(belief.covariance, normal, y_opt=0.0, xi=self._stall.least_gain)
        promise = np.log(np.maximum(improvement, HOPELESS)) - self._log_price(*belief.against(1))
        return np.asarray(promise[2:] + SAFETY * self._risk.log_safe(rows))

    def _log_price(self, excess: Floats, doubt: Floats) -> Floats:
        """Of a trial whose loss is this far over the baseline's: one trial, and the harm to expect of it."""
        unit = 1.0 if self._relative else 2 * self._surrogate.scale
        mean, spread = excess / unit, np.minimum(CLIFFS * doubt / unit, WIDEST)
        # The mean excess over 1 of a log-normal ratio.
        above = np.exp(np.minimum(mean + spread**2 / 2 + log_ndtr(mean / spread + spread), 100))
        harm = np.maximum(above - ndtr(mean / spread), 0)
        return np.asarray(np.log1p(HARM_WEIGHT * self._stall.caution * harm) - log_ndtr(-excess / doubt))
