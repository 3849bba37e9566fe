"""Differential attrition: if one arm loses more events than the other, those that are left are not comparable."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from adaptor.core.arrays import Floats, Mask
from adaptor.core.reasons import Reason
from adaptor.stats.inference.verdict import Objection

SIGNIFICANT = 0.01
SUGGESTIVE = 0.2
"""Between these two p-values, a gain must also hold under the worst assumption about the lost events."""
MAX_BASELINE_EXCESS = 0.05
_SCORE_ZEROS = "Test the plain scale, since the log transform cannot score such values"
_REPORT_ALL = "Report a value for every request, such as the time-out for one that timed out"


@dataclass(frozen=True, slots=True)
class Attrition:
    """Of an arm's `events`, `lost` could not be scored. `zeros` of those were lost to the log transform."""

    lost: int
    events: int
    zeros: int = 0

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


def attrition_objection(
    control: Attrition, treated: Attrition, loss: Floats, candidate: Mask, shows_gain: Callable[[Mask], bool]
) -> Objection | None:
    """Objects to a measured gain if the lost events may account for it.

    `loss` and `candidate` describe the scored events. `shows_gain` repeats the test on those that a mask keeps.
    """
    # Zeros are tested by themselves, since one arm's zeros could balance the other's time-outs.
    for pair, fate, remedy in (
        ([Attrition(each.zeros, each.events) for each in (control, treated)], "were 0 or less", _SCORE_ZEROS),
        ([control, treated], "could not be scored", _REPORT_ALL),
    ):
        theirs, ours = pair
        p = attrition_p(theirs, ours)
        # A candidate may win by curing a few of the baseline's time-outs, if its gain survives the trimming.
        tolerated = remedy is _REPORT_ALL and 0 < theirs.rate - ours.rate <= MAX_BASELINE_EXCESS
        if (p <= SIGNIFICANT and not tolerated) or (
            p <= SUGGESTIVE and not shows_gain(_lee_trimmed(theirs, ours, loss, candidate))
        ):
            return Reason.DIFFERENTIAL_ATTRITION, (
                f"{ours.rate:.1%} of its events {fate}, against {theirs.rate:.1%} of the baseline's, so the events "
                f"that are left are not comparable. {remedy}"
            )
    return None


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
