"""Analyze: the verdict of a confirmation."""

from __future__ import annotations

from dataclasses import replace

from adaptor.loop.tags import CANDIDATE, CONTROL
from adaptor.loop.tally import Tally
from adaptor.stats.comparison import mann_whitney, t_test
from adaptor.stats.guardrails import rate_over_baseline
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary
from adaptor.stats.verdict import Verdict, judge
from adaptor.study import Study

SPOILT_LEVEL = 0.01


def verdict_of(study: Study, tally: Tally) -> Verdict:
    promotion, objective = study.promotion, study.objective
    if promotion.test == "mannwhitney":
        comparison = mann_whitney(tally.values(CONTROL), tally.values(CANDIDATE), objective.sign, promotion.alpha)
    else:
        arms = tally.record(CONTROL).tested, tally.record(CANDIDATE).tested
        comparison = t_test(*arms, objective.sign, promotion.alpha, pooled=promotion.test == "pooled")
    verdict = judge(comparison, objective.sign, promotion.alpha, study.min_effect, objective.transform == "log")
    objections = [each for each in (_spoils_events(tally), *(guard.objection() for guard in tally.guards)) if each]
    if verdict.better and objections:
        return replace(verdict, better=False, reason=f"{verdict.reason} But {'; and '.join(objections)}.")
    return verdict


def _spoils_events(tally: Tally) -> str | None:
    """A candidate whose bad events cannot be scored would look good on those that are left."""
    control, candidate = (
        Summary(total, arm.unscored / total)
        for arm in (tally.record(CONTROL), tally.record(CANDIDATE))
        for total in [arm.plain.count + arm.unscored]
    )
    if rate_over_baseline(Summaries.of(candidate), Summaries.of(control))[0] > SPOILT_LEVEL:
        return None
    return (
        f"{candidate.mean:.1%} of its events could not be scored, against {control.mean:.1%} of the control's "
        f"({tally.why_unscored[CANDIDATE]})"
    )
