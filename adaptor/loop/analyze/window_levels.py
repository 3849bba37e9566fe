"""Watching without a holdback: each window is compared with earlier measurements, so drift can raise an alarm."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from adaptor.loop.analyze.estimates import Estimate
from adaptor.loop.analyze.event_sample import EventSample
from adaptor.loop.knowledge.journal import WindowLevel
from adaptor.loop.knowledge.tags import CANDIDATE
from adaptor.stats.dependence import significant_autocorrelation_time, user_design_effect
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail

MIN_DRIFT = 0.25
"""The smallest shift that counts, in standard deviations of one event. Every real stream drifts a little."""
ENOUGH_DRIFT = 0.1
"""A percentile or a formula has also shifted if it changes by this fraction, since its pseudo-values vary widely."""


def level_of(loss: Summary, dependence: float) -> WindowLevel:
    spread = math.sqrt(loss.variance or 0.0)
    error = spread * math.sqrt(dependence / loss.count)
    return WindowLevel(mean=loss.mean, spread=spread, error=error, dependence=dependence)


def sampled_level(estimate: Estimate, sample: EventSample, sign: int, log: bool = False) -> WindowLevel | None:
    """The level of a statistic in the window, as a loss. None if it is undefined."""
    if not (events := sample.events()):
        return None
    own, values = estimate.pseudo_values(events, CANDIDATE, log)
    if not len(values) or np.isnan(values[0]):
        return None
    loss = Summary.of(sign * values)
    centred = sign * values - loss.mean
    return level_of(
        loss, significant_autocorrelation_time(centred) + user_design_effect(centred, events.users[own]) - 1
    )


def objective_shift(
    study: Study, level: WindowLevel, reference: WindowLevel, replaced: Summary | None, share_of_alpha: float
) -> int:
    """Returns 1 if the loss has risen, -1 if it has fallen, else 0. `replaced` is the former baseline's objective."""
    objective, alpha = study.objective, study.promotion.alpha * share_of_alpha
    margin = MIN_DRIFT * reference.spread
    if not objective.is_mean:
        margin = min(margin, ENOUGH_DRIFT * (1.0 if objective.transform == "log" else abs(reference.mean)))
    # A promotion may be worse from its first event at the full share, so it is also compared with the former baseline.
    if (
        replaced
        and replaced.count
        and _shift(level, _as_loss(replaced, objective.sign, level), study.min_effect, alpha) > 0
    ):
        return 1
    return _shift(level, reference, max(margin, study.min_effect), alpha)


def seems_broken(guardrail: Guardrail, level: WindowLevel, former: Summary, share_of_alpha: float) -> bool:
    """Whether a relative guardrail's level is beyond its margin over what the former baseline once measured."""
    margin, before = (guardrail.worse_by or 0.0) * abs(former.mean), _as_loss(former, guardrail.sign, level)
    at_margin = before.model_copy(update={"mean": before.mean + margin})
    return _shift(level, at_margin, 0.0, guardrail.alpha * share_of_alpha) > 0


def _as_loss(earlier: Summary, sign: int, level: WindowLevel) -> WindowLevel:
    return level_of(replace(earlier, mean=sign * earlier.mean), level.dependence)


def _shift(level: WindowLevel, reference: WindowLevel, margin: float, alpha: float) -> int:
    """Returns 1 if the loss is significantly higher by more than the margin, -1 if lower, else 0."""
    gap, z = level.mean - reference.mean, -float(special.ndtri(alpha / 3))
    beyond = max(margin, z * math.hypot(level.error, reference.error), 1e-12 * abs(level.mean))
    return int(math.copysign(1, gap)) if abs(gap) > beyond else 0
