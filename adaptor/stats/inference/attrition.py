"""Differential attrition: if one arm loses more events than the other, those that are left are not comparable."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Mask

SIGNIFICANT = 0.01
SUGGESTIVE = 0.2
"""Between these two p-values, a gain must also hold under the worst assumption about the lost events."""


@dataclass(frozen=True, slots=True)
class Attrition:
    """Of an arm's `events`, `lost` could not be scored."""

    lost: int
    events: int

    @property
    def rate(self) -> float:
        return self.lost / max(self.events, 1)


def attrition_p(first: Attrition, second: Attrition) -> float:
    """The two-sided p-value of Agresti and Caffo's test that both rates are the same."""
    if first.rate == second.rate or not (first.events and second.events):
        return 1.0
    from statsmodels.stats.proportion import test_proportions_2indep

    with np.errstate(divide="ignore", invalid="ignore"):  # It also works out a ratio, which is not used.
        test = test_proportions_2indep(first.lost, first.events, second.lost, second.events, method="agresti-caffo")
    return float(test.pvalue)


def may_explain_gain(
    control: Attrition, treated: Attrition, loss: Floats, candidate: Mask, shows_gain: Callable[[Mask], bool]
) -> bool:
    """Whether the lost events may account for a measured gain.

    `loss` and `candidate` describe the scored events. `shows_gain` tests those that a mask keeps.
    """
    p = attrition_p(control, treated)
    return p <= SIGNIFICANT or (p <= SUGGESTIVE and not shows_gain(_lee_trimmed(control, treated, loss, candidate)))


def _lee_trimmed(control: Attrition, treated: Attrition, loss: Floats, candidate: Mask) -> Mask:
    """Lee's bound: trims the arm that lost less to the other's rate, at the end that favours the candidate."""
    trims_candidate = treated.rate < control.rate
    fuller, other = (treated, control) if trims_candidate else (control, treated)
    places = np.flatnonzero(candidate == trims_candidate)
    excess = math.ceil(len(places) * (other.rate - fuller.rate) / (1 - fuller.rate))
    order = np.argsort(loss[places] if trims_candidate else -loss[places], kind="stable")
    kept = np.ones(len(loss), dtype=np.bool_)
    kept[places[order[: min(excess, len(places) - 1)]]] = False
    return kept
