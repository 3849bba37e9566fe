"""Correcting a trial's result by its own control. That removes drift, but adds the control's noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from adaptor.loop.knowledge.journal import TrialEnded
from adaptor.search.base import TrialOutcome
from adaptor.stats.summary import Summary

DRIFT_ERRORS = 3.0
MIN_CONTROLS = 5
RARE_CASES = 4.0
"""The squared coefficient of variation above which a mean rests on rare cases, as a rate below 20% does."""


def drift_variance(controls: Sequence[Summary], all_controls: Summary) -> float:
    """The variance of the controls' means beyond their events' noise, by DerSimonian and Laird's moment estimate.

    It is infinite while the controls are too few to show that there is no drift.
    """
    measured = [each for each in controls if each.count]
    if len(measured) < MIN_CONTROLS or not all_controls.variance:
        return math.inf
    counts, means = np.array([(each.count, each.mean) for each in measured]).T
    excess = counts @ (means - all_controls.mean) ** 2 - (len(measured) - 1) * all_controls.variance
    return max(float(excess / (counts.sum() - counts @ counts / counts.sum())), 0.0)


def corrected_mean(outcome: TrialOutcome, ended: TrialEnded, all_controls: Summary, drift: float) -> TrialOutcome:
    """Corrects a mean by the share of its control's variance that is drift. `drift` is from `drift_variance`."""
    own = outcome.summary
    if not (ended.contrast and own.count):
        return outcome
    corrected = all_controls.mean + ended.contrast.difference
    if math.isinf(drift) or own.variance is None or outcome.variance is None:
        return replace(outcome, summary=replace(own, mean=corrected))
    noise = (all_controls.variance or 0.0) / max(min(ended.control.tested.count, own.count), 1)
    weight = drift / (drift + noise)
    variance = (1 - weight) * own.variance / own.count + weight * outcome.variance
    return replace(outcome, summary=replace(own, mean=own.mean + weight * (corrected - own.mean)), variance=variance)


def with_variance_floor(outcome: TrialOutcome, all_controls: Summary) -> TrialOutcome:
    """A small trial with few of a metric's rare cases seems both low and precise, so it gets the controls' variance."""
    variance = all_controls.variance or 0.0
    if not outcome.summary.count or variance <= RARE_CASES * all_controls.mean**2:
        return outcome
    return replace(outcome, variance=max(outcome.variance or 0.0, variance / outcome.summary.count))


def corrected_statistic(outcome: TrialOutcome, control: Summary, all_controls: Summary) -> TrialOutcome:
    """Corrects a percentile or a formula by its trial's control only as far as that shows drift.

    A baseline with a long tail has a p99 that is far noisier than a good candidate's, and would drown it.
    """
    own = outcome.summary
    if own.variance is None or control.variance is None:
        return outcome
    drift, noise = control.mean - all_controls.mean, control.variance / control.count
    weight = max(1 - DRIFT_ERRORS**2 * noise / drift**2, 0.0) if drift**2 else 0.0
    variance = own.variance / own.count + weight**2 * noise
    return replace(outcome, summary=replace(own, mean=own.mean - weight * drift), variance=variance)
