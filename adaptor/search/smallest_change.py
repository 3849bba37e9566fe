"""The smallest change from the baseline that keeps the gain of a search's best."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration
from adaptor.search.gp.search_model import SearchModel
from adaptor.search.simplification import MAX_ROUNDING, digits, reverted, rounded

SUPPORT = 0.5
"""A change is supported if its estimated gain exceeds this many posterior standard deviations."""
NEGLIGIBLE = 0.01
"""A change that gives less than this fraction of the whole gain is not worth making, however certain it is."""
MIN_CONFIRMABLE = 0.8
"""A simpler configuration keeps at least this fraction of the best's chance to pass the guardrails."""


def smallest_change(model: SearchModel, best: Configuration) -> Configuration:
    """The best without the changes whose gain is not supported, and with round values. It may be untried."""
    space, baseline = model.space, model.history.baseline
    simpler = reverted(space, best, baseline, partial(_slack, model, best, SUPPORT))
    return rounded(space, simpler, baseline, partial(_slack, model, simpler, 0.0))


def smallest_measured_change(model: SearchModel, best: Configuration) -> Configuration:
    """Of the measured simplifications that have kept the gain, the one with the fewest changes. Else the best."""
    space, baseline = model.space, model.history.baseline
    origin, target = space.positions([baseline, best])
    is_rounded = (np.abs(model.eligible_rows - target) <= MAX_ROUNDING) & np.array(space.ordered, dtype=bool)
    is_part = (is_rounded | (model.eligible_rows == target) | (model.eligible_rows == origin)).all(axis=1)
    # The last trial may have simplified what was the best before it. Its stage then lists all of its changes.
    trial = model.history.trials[-1]
    is_simplification = set(trial.stage) == {
        name for name in space.names if trial.configuration[name] != baseline[name]
    }
    last = trial.configuration if is_simplification else None
    options = [each for each, inside in zip(model.eligible, is_part, strict=True) if inside or each == last]
    changes = [[value for name, value in each.items() if value != baseline[name]] for each in options]
    supported, negligible = (_slack(model, best, errors, options).tolist() for errors in (SUPPORT, 0.0))
    kept = [
        ((len(changed), sum(map(digits, changed)) if close >= 0 else math.inf, -close), each)
        for each, changed, slack, close in zip(options, changes, supported, negligible, strict=True)
        if slack >= 0
    ]
    return min(kept, key=lambda pair: pair[0])[1] if kept else best


def _slack(model: SearchModel, best: Configuration, errors: float, others: Sequence[Configuration]) -> Floats:
    """How much of the allowed loss against the best each of the others leaves.

    They may lose this many standard deviations of the difference, or a negligible part of the gain, but never half.
    """
    gap, sd = model.differences(best, [model.history.baseline, *others])
    allowed = np.minimum(np.maximum(errors * sd, NEGLIGIBLE * gap[0]), gap[0] / 2)
    confirmable = model.feasibility.log_confirmable(model.space.positions([best, *others]))
    is_safe = confirmable[1:] >= confirmable[0] + math.log(MIN_CONFIRMABLE)
    is_possible = np.array([model.space.can_try(each) for each in others], dtype=bool)
    return np.where(is_safe & is_possible & (gap[0] > 0), (allowed - gap)[1:], -np.inf)
