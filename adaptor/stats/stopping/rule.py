"""The meta-rule of Mittal, Bruel, Milojicic and Frachtenberg: when it looks, and its eight branches in order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.stats.dependence import autocorrelation_time
from adaptor.stats.stopping import dependence, mixture, shapes
from adaptor.stats.stopping.thresholds import Thresholds

MIN_SAMPLES = 10  # No shape shows in fewer.
LOOK_GROWTH = 20  # Looks lie at least a twentieth of the count apart, which bounds the cost a sample.


@dataclass(frozen=True)
class Stop:
    branch: str
    warnings: tuple[str, ...] = ()


def next_look(count: int, thresholds: Thresholds) -> int:
    """The first sample count above `count` at which the rule looks. From the cap on, every count is a look."""
    if count >= thresholds.cap:
        return count + 1
    look = thresholds.first_look
    while look <= count:
        look += max(thresholds.look_every, look // LOOK_GROWTH, 1)
    return min(look, thresholds.cap)


def should_stop(values: Floats, thresholds: Thresholds) -> Stop | None:
    """The first branch that both fits a trial's values, given in time order, and has enough of them."""
    count = len(values)
    if count < min(thresholds.first_look, thresholds.cap):
        return None
    if count < MIN_SAMPLES:
        return Stop("cap") if count >= thresholds.cap else None
    # No branch depends on the unit, and within [-1, 1] no square overflows.
    values = values / (np.abs(values).max() or 1.0)
    if np.ptp(values) <= thresholds.constant_spread * abs(values.mean()):
        return _constant(values)
    if stop := _monotonic(values):
        return stop
    correlations = dependence.rank_autocorrelations(values)
    if stop := _autocorrelated(values, correlations, thresholds):
        return stop
    effective = count / autocorrelation_time(correlations, monotone=False)[0]
    # The remaining tests assume independent values, so they wait until the effective sample size is large enough.
    if effective >= thresholds.effective_samples and (stop := _by_shape(values, thresholds)):
        return stop
    return _at_cap(count, effective, thresholds)


def _constant(values: Floats) -> Stop:
    if np.ptp(values) > 0:
        return Stop("constant")
    return Stop("constant", (f"All {len(values)} values are equal. If the metric counts rare events, none was seen.",))


def _monotonic(values: Floats) -> Stop | None:
    steps = np.diff(values)
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    # A few steps among ties, as in 0, 0, 0, 1, are no trend.
    if min(rises, falls) > 0 or max(rises, falls) < MIN_SAMPLES - 1:
        return None
    warning = f"The values only {'rise' if rises else 'fall'}. Check for a running total, a leak or a warm-up."
    return Stop("monotonic", (warning,))


def _autocorrelated(values: Floats, correlations: Floats, thresholds: Thresholds) -> Stop | None:
    if (
        correlations[1:].max() > thresholds.autocorrelation
        and dependence.bootstrap_distance(values, correlations) <= thresholds.bootstrap_distance
    ):
        return Stop("autocorrelated")
    return None


def _by_shape(values: Floats, thresholds: Thresholds) -> Stop | None:
    if shapes.gaussian_p(values) > thresholds.gaussian_p and shapes.relative_error(values) <= thresholds.gaussian_error:
        return Stop("gaussian")
    if (
        shapes.lognormal_p(values) > thresholds.lognormal_p
        and shapes.hdi_width(values, thresholds.hdi_mass) <= thresholds.hdi_width
    ):
        return Stop("lognormal")
    points = mixture.standardized(values)
    fitted = mixture.best_mixture(points, thresholds.components)
    if fitted and fitted.has_modes and fitted.likelihood_gap(points) <= thresholds.likelihood_gap:
        return Stop("multimodal")
    if shapes.uniform_p(values) > thresholds.uniform_p:
        warning = "The values are spread evenly over their range, as measurements rarely are. Check the metric."
        return Stop("uniform", (warning,))
    return None


def _at_cap(count: int, effective: float, thresholds: Thresholds) -> Stop | None:
    if 0 < thresholds.effective_cap <= effective:
        return Stop("cap")
    if count < thresholds.cap:
        return None
    if effective < min(thresholds.effective_samples, count / 2):
        warning = (
            f"The values drift or are dependent: these {count} have an effective sample size of {effective:.0f}. "
            "Consider a higher cap or a longer warm-up."
        )
        return Stop("cap", (warning,))
    return Stop("cap")
