"""The smallest change from the baseline that keeps the gain of a search's best."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.gp.search_model import SearchModel
from adaptor.search.simplification import MAX_ROUNDING, digits, reverted, rounded

SUPPORT = 0.5
"""A change is supported if its estimated gain exceeds this many posterior standard deviations."""
NEGLIGIBLE = 0.01
"""A change that gives less than this fraction of the whole gain is not worth making, however certain it is."""
LOST = 2.0
"""A simplification has lost some of the gain if it measures worse than the best by this many standard errors."""
MIN_CONFIRMABLE = 0.8
"""A simpler configuration keeps at least this fraction of the best's chance to pass the guardrails."""


def smallest_change(model: SearchModel, best: Configuration) -> Configuration:
    """The best without the changes whose gain is not supported, and with round values. It may be untried.

    The parameters that do not seem to matter at all return together, unless a trial has shown that to lose the gain.
    """
    space, baseline = model.space, model.history.baseline

    def polished(start: Configuration) -> Configuration:
        simpler = reverted(space, start, baseline, partial(_slack, model, start, SUPPORT))
        return rounded(space, simpler, baseline, partial(_slack, model, simpler, 0.0))

    def is_safe(others: Sequence[Configuration]) -> Floats:
        return np.where(_is_allowed(model, best, others), 0.0, -np.inf)

    if sum(best[name] != baseline[name] for name in space.names) > 1:
        core = polished(reverted(space, best, baseline | {name: best[name] for name in model.relevant}, is_safe))
        if not _has_lost(model, best, core):
            return core
    return polished(best)


def smallest_measured_change(
    model: SearchModel, best: Configuration, is_tested: Callable[[Configuration], bool]
) -> Configuration:
    """Of the measured simplifications that have kept the gain, the one with the fewest changes. Else the best."""
    space, baseline = model.space, model.history.baseline
    if sum(best[name] != baseline[name] for name in space.names) > 1:
        relevant = np.isin(space.names, list(model.relevant))
    else:
        relevant = np.ones(len(space.names), dtype=bool)
    rows, (origin, target) = model.eligible_rows, space.positions([baseline, best])
    is_kept = (rows == target) | ((np.abs(rows - target) <= MAX_ROUNDING) & np.array(space.ordered, dtype=bool))
    is_part, is_core = (is_kept | (rows == origin)).all(axis=1), (is_kept | (~relevant & (rows == origin))).all(axis=1)
    supported, negligible = (_slack(model, best, errors, model.eligible) for errors in (SUPPORT, 0.0))
    is_allowed, earlier = _is_allowed(model, best, model.eligible), simplifications(model.history)
    options = []
    for at, each in enumerate(model.eligible):
        changed = [name for name in space.names if each[name] != baseline[name]]
        has_passed = (
            (is_core[at] or each in earlier) and is_allowed[at] and is_tested(each) and not _has_lost(model, best, each)
        )
        if each == best or has_passed or (is_part[at] and supported[at] >= 0):
            length = sum(digits(each[name]) for name in changed) if negligible[at] >= 0 else math.inf
            options.append(((len(changed), length, -negligible[at]), each))
    return min(options, key=lambda pair: pair[0])[1]


def simplifications(history: History) -> list[Configuration]:
    """Those of what was the best at the time. Such a trial's stage lists all of its changes from the baseline.

    With trials of a fixed size, it can only be the last.
    """
    return [
        trial.configuration
        for trial in (history.trials if history.allowance else history.trials[-1:])
        if set(trial.stage) == {name for name, value in trial.configuration.items() if value != history.baseline[name]}
    ]


def _has_lost(model: SearchModel, best: Configuration, simpler: Configuration) -> bool:
    """Whether a simplification's own trials have ruled it out, or were clearly worse than the best is thought to be."""
    rows = model.space.positions([best, model.history.baseline, simpler])
    if not any(trial.configuration == simpler for trial in model.history.trials):
        return False
    if simpler not in model.eligible:
        return True
    (mean, variance, _), own = model.surrogate.posterior(rows), (model.data.rows == rows[2]).all(axis=1)
    loss, error = model.data.values[own][0] - mean[0], math.sqrt(model.data.noise[own][0] + variance[0])
    return bool(loss > min(max(LOST * error, NEGLIGIBLE * (mean[1] - mean[0])), (mean[1] - mean[0]) / 2))


def _is_allowed(model: SearchModel, best: Configuration, others: Sequence[Configuration]) -> Mask:
    """A change may be there to keep a guardrail or a constraint. The baseline itself is no simplification."""
    confirmable = model.feasibility.log_confirmable(model.space.positions([best, *others]))
    is_possible = [model.space.can_try(each) and each != model.history.baseline for each in others]
    return np.asarray((confirmable[1:] >= confirmable[0] + math.log(MIN_CONFIRMABLE)) & np.array(is_possible, bool))


def _slack(model: SearchModel, best: Configuration, errors: float, others: Sequence[Configuration]) -> Floats:
    """How much of the allowed loss against the best each of the others leaves.

    They may lose this many standard deviations of the difference, or a negligible part of the gain, but never half.
    """
    gap, sd = model.differences(best, [model.history.baseline, *others])
    allowed = np.minimum(np.maximum(errors * sd, NEGLIGIBLE * gap[0]), gap[0] / 2)
    return np.where(_is_allowed(model, best, others) & (gap[0] > 0), (allowed - gap)[1:], -np.inf)
