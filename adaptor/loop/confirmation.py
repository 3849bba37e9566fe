"""Analyze: the verdict of a confirmation."""

from __future__ import annotations

from dataclasses import replace

from adaptor.loop.tags import CANDIDATE, CONTROL
from adaptor.loop.tally import Tally
from adaptor.stats.comparison import mann_whitney, t_test
from adaptor.stats.verdict import Verdict, judge
from adaptor.study import Study


def verdict_of(study: Study, tally: Tally) -> Verdict:
    promotion, objective = study.promotion, study.objective
    if promotion.test == "mannwhitney":
        comparison = mann_whitney(tally.values(CONTROL), tally.values(CANDIDATE), objective.sign, promotion.alpha)
    else:
        arms = tally.record(CONTROL).tested, tally.record(CANDIDATE).tested
        comparison = t_test(*arms, objective.sign, promotion.alpha, pooled=promotion.test == "pooled")
    verdict = judge(comparison, objective.sign, promotion.alpha, study.min_effect, objective.transform == "log")
    objections = [guard.breach() for guard in tally.guards if not guard.holds()]
    if verdict.better and objections:
        return replace(verdict, better=False, reason=f"{verdict.reason} But {'; and '.join(objections)}.")
    return verdict
