"""Faults in the measurements that show only across a search's trials, and the advice for each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

from adaptor.core.events import SECONDS_FIELD
from adaptor.core.formatting import describe
from adaptor.core.reasons import Reason
from adaptor.loop.knowledge.journal import ArmRecord
from adaptor.loop.knowledge.search_state import SearchState
from adaptor.stats.inference.attrition import Attrition, attrition_p
from adaptor.stats.inference.verdict import Objection, Verdict
from adaptor.stats.repeats import REMEDY
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.objective import Objective

ZEROS_LEVEL = 0.001
IDENTICAL_TRIALS = 3


def mixed_situations(variables: Sequence[str]) -> str:
    return (
        f"{' and '.join(variables)} varies from request to request, so it is not a situation: a configuration would "
        "be measured on one part of the traffic and sent to all of it. Remove it from [situation], or run one study "
        "for each part with its own events. For a noisy number, report a moving average"
    )


def undefined(objective: Objective) -> str:
    if objective.transform == "log":
        return f"{objective.subject} was undefined or not above 0, as the log transform needs"
    return f"{objective.subject} was undefined, as it is after a division by 0"


def zeros_advice(metric: str) -> str:
    return (
        f'The log transform cannot score those events. Use transform = "none" under a new study name, or report '
        f"{metric} in a unit that is fine enough to be above 0."
    )


def reason_to_stop(study: Study, search: SearchState) -> Verdict | None:
    """Returns a verdict if the search's measurements cannot be compared, since further trials would be wasted."""
    if search.ended and (varying := search.ended[-1][1].varying):
        return Verdict(False, f"The search stopped: {mixed_situations(varying)}.", code=Reason.MIXED_SITUATIONS)
    return _unequal_zeros(study, search) if search.zeros else None


def repeated_readings(study: Study, search: SearchState) -> str | None:
    """A warning, if the objective looks like a gauge that is read more often than it is refreshed."""
    arms = [end.control for _, end in search.controls.values()] + [end.candidate for _, end in search.ended]
    metric = next(iter(study.statistic.fields), "")
    if metric != SECONDS_FIELD and (repeats := sum(arm.repeats for arm in arms)):
        share = repeats / sum(arm.plain.count for arm in arms)
        return (
            f"{share:.0%} of the values of {metric} repeat the reading before them, and do not count as evidence. "
            f"It looks like a gauge that is read too often. {REMEDY}"
        )
    # A percentile of whole numbers is often the same in every trial, although the events differ.
    for value, trials in groupby(
        search.ended if study.objective.is_mean else (), key=lambda trial: _constant(trial[1].candidate.plain)
    ):
        count = len({describe(started.configuration) for started, _ in trials})
        if value is not None and count >= IDENTICAL_TRIALS:
            return (
                f"Every event of {count} trials in a row had {metric} = {value:.6g}. Either their parameters have no "
                f"effect, or these are repeated readings of a gauge. {REMEDY}"
            )
    return None


def single_readings(earlier: Sequence[Summary], now: Sequence[Summary]) -> Objection | None:
    """Objects if both arms are constant in the confirmation, at other values than the search measured.

    Both arguments have the baseline first, and the candidate second. An exact metric would not have changed.
    """
    values = [_constant(each) for each in now]
    if None in values:
        return None
    pairs = zip(earlier, values, strict=True)
    if all(not then.count or math.isclose(then.mean, value or 0.0, rel_tol=1e-9) for then, value in pairs):
        return None
    return Reason.REPEATED_READINGS, "each arm only repeats one reading, and the search measured other values"


def _constant(values: Summary) -> float | None:
    """Returns the value of a constant sample. 0 and 1 do not count, since a rare event is often absent from a trial."""
    return values.mean if values.count > 1 and not values.squares and values.mean not in (0, 1) else None


def _unequal_zeros(study: Study, search: SearchState) -> Verdict | None:
    """Stops the search if configurations differ in their share of zeros, which the log transform leaves out."""
    from statsmodels.stats.multitest import multipletests

    arms = [
        (configuration, arm)
        for started, ended in search.ended
        for configuration, arm in ((started.baseline, ended.control), (started.configuration, ended.candidate))
        if ended.status == "completed" and arm.plain.count
    ]
    if len(arms) < 2:
        return None
    most = max(arms, key=lambda each: _zeros(each[1]).rate)
    others = [each for each in arms if each[0] != most[0]]
    tests = [attrition_p(_zeros(most[1]), _zeros(arm)) for _, arm in others]
    if not others or not multipletests(tests, ZEROS_LEVEL, "bonferroni")[0].any():
        return None
    metric = study.objective.label
    first, second = (
        f"{_zeros(arm).rate:.0%} of the events under {describe(configuration)} (mean {arm.exposed.mean:.3g} with them)"
        for configuration, arm in (most, others[tests.index(min(tests))])
    )
    reason = f"The search stopped: {metric} was 0 or less in {first}, and in {second}. {zeros_advice(metric)}"
    return Verdict(False, reason, code=Reason.ZEROS_UNDER_LOG)


def _zeros(arm: ArmRecord) -> Attrition:
    return Attrition(arm.zeros, arm.zeros + arm.plain.count)
