"""One guardrail in one trial: the checks that can abort the trial, its reading, and the evidence for a promotion."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from adaptor.core.arrays import Integers
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.analyze.cost_check import CostCheck
from adaptor.loop.analyze.estimates import Estimate
from adaptor.loop.analyze.event_sample import EventSample, SampledEvents, randomised_test, time_blocks
from adaptor.loop.analyze.sample_checks import Breach
from adaptor.loop.knowledge.journal import GuardrailReading
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.stats.inference.guardrails import mean_bound
from adaptor.stats.inference.margins import NonInferiority, exceeds_margin, non_inferiority
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary
from adaptor.study import Study

LOOK_GROWTH = 1.25
BOTH_BEYOND_LIMIT = 0.05
"""The fraction of alpha for comparing two percentiles that are both beyond the limit."""
MORE_EVENTS = "Raise promotion.samples"

LevelOf = Callable[[float], float]
"""Gives the level at which this look of a confirmation is tested, for a test whose looks together have an alpha."""


def breaches_of(study: Study, index: int) -> Iterator[Breach]:
    """Yields the ways in which a candidate can break the guardrail by comparison with its control."""
    guardrail = study.guardrails[index]

    def ending(control: float, candidate: float, events: int) -> TrialEnding:
        beyond = (
            f"more than {100 * worse_by:.4g}% worse than" if (worse_by := guardrail.worse_by or 0) else "worse than"
        )
        measured = f"the {guardrail.label} was {guardrail.show(candidate)} after {events:,} events"
        reason = f"{measured}, which is {beyond} its control's {guardrail.show(control)}"
        return TrialEnding("aborted", Reason.GUARDRAIL, reason, harmful=True)

    alpha, is_rate = guardrail.alpha_of_each_bound, guardrail.statistic == "rate"
    breach = Breach(guardrail.compiled(index), guardrail.sign, alpha, ending, LOOK_GROWTH, is_rate=is_rate)
    if guardrail.worse_by:
        yield replace(breach, worse_by=guardrail.worse_by)
    elif guardrail.quantile is not None:
        # Once most events of both arms are beyond the limit, their count cannot show that the candidate is worse.
        yield replace(breach, alpha=alpha * BOTH_BEYOND_LIMIT, only_beyond=guardrail.bound)


class GuardrailCheck:
    def __init__(
        self, study: Study, index: int, cost: CostCheck | None, sample: EventSample | None, earlier_baseline: Summary
    ) -> None:
        """`cost` tests the absolute bound, if there is one. A plain guardrail needs no `sample`."""
        self.cost, self._guardrail, self._sample, self._earlier = (
            cost,
            study.guardrails[index],
            sample,
            earlier_baseline,
        )
        self._is_histogram = self._guardrail.metric in study.sampling.histograms
        self.estimate: Estimate | None = None
        if sample and not self._guardrail.is_plain:
            self.estimate = Estimate(self._guardrail.compiled(index), sample, only_scored=False)

    def reading(self, final: bool = False) -> GuardrailReading:
        cost = self.cost.reading(final) if self.cost else None
        if self.estimate is None:
            assert cost
            return cost
        control = self.estimate.summary(CONTROL)
        # An earlier baseline may have drifted, so a relative guardrail uses it only in a trial without a control.
        baseline = control if control.count and self._guardrail.worse_by else self._earlier + control
        return GuardrailReading(
            label=self._guardrail.label,
            limit=self._guardrail.threshold(baseline.mean if baseline.count else None),
            candidate=self.estimate.summary(CANDIDATE),
            control=control,
            baseline=baseline,
            is_floor=self._guardrail.sign < 0,
            cost=cost,
        )

    def evidence(self, pairs: Integers | None, is_recheck: bool, level_of: LevelOf) -> list[NonInferiority]:
        """Returns a finding for each bound, after a confirmation. A promotion needs every bound to be shown to hold.

        `pairs` numbers the pair of blocks of each event of the sample, if the arms took turns.
        """
        findings = [self._absolute(self.cost, pairs, level_of)] if self.cost else []
        # A recheck's candidate is the former baseline, which defines the margin and need not keep to it.
        if self._guardrail.worse_by and not is_recheck:
            findings.append(self._within(self._guardrail.worse_by, pairs, level_of))
        return findings

    def _absolute(self, cost: CostCheck, pairs: Integers | None, level_of: LevelOf) -> NonInferiority:
        guardrail, events = self._guardrail, self._sample and self._sample.events()
        alpha = level_of(guardrail.alpha_of_each_bound)
        if guardrail.quantile is None or not (self.estimate and events):
            return NonInferiority(cost.objection(alpha))
        is_within = cost.is_within_limit(alpha)
        if is_within and not (unproven := self._unproven_in_histograms(cost, self.estimate, events, alpha)):
            return NonInferiority(None)
        reading = self.reading()
        if reading.control.count > 1 and reading.is_beyond(reading.control.mean, guardrail.bound):
            if self._is_worse(events, self.estimate, pairs):
                shown, theirs = (guardrail.show(each.mean) for each in (reading.candidate, reading.control))
                worse = f"the {guardrail.label} was {shown}, which is significantly worse than the baseline's {theirs}"
                return NonInferiority(f"{worse}, and must be {guardrail.requirement}")
            return self._within(
                min(guardrail.tolerance, 0.99) if guardrail.sign < 0 else guardrail.tolerance, pairs, level_of
            )
        return NonInferiority(unproven if is_within else cost.objection(alpha) or cost.breach())

    def _is_worse(self, events: SampledEvents, estimate: Estimate, pairs: Integers | None) -> bool:
        if not (arms := events.arms(estimate.statistic, events.all)):
            return False
        blocks = time_blocks(arms.candidate, None if pairs is None else pairs[estimate.used(events)])
        return exceeds_margin(arms, 0.0, self._guardrail.sign, self._guardrail.alpha, blocks, is_rate=False)

    def _unproven_in_histograms(
        self, cost: CostCheck, estimate: Estimate, events: SampledEvents, alpha: float
    ) -> str | None:
        """The cost gives each histogram the same weight, so the percentile of all their observations is bounded too."""
        if not self._is_histogram:
            return None
        guardrail, (own, values) = self._guardrail, estimate.pseudo_values(events, CANDIDATE)
        if shortage := estimate.statistic.shortage(events.observations[own]):
            return f"its guardrail on the {guardrail.label} cannot be tested: {shortage}"
        loss = Summaries.of(Summary.of(guardrail.sign * values)).at_effective_size(cost.design_effect.factor()).at(0)
        if (bound := mean_bound(loss, alpha)) <= guardrail.sign * (guardrail.bound or 0.0):
            return None
        measured, worst = (guardrail.show(guardrail.sign * each) for each in (loss.mean, bound))
        return f"the {guardrail.label} was {measured} and could be {worst}, but must be {guardrail.requirement}"

    def _within(self, worse_by: float, pairs: Integers | None, level_of: LevelOf) -> NonInferiority:
        guardrail, events = self._guardrail, self._sample and self._sample.events()
        if not (events and self.estimate and (arms := events.arms(self.estimate.statistic, events.all))):
            return NonInferiority(f"an arm has no value of the {guardrail.label}")
        own_pairs = None if pairs is None else pairs[self.estimate.used(events)]
        sign, alpha, is_rate = guardrail.sign, level_of(guardrail.alpha), guardrail.statistic == "rate"
        test = randomised_test(arms.candidate, own_pairs, sign, alpha, permutes=not is_rate)
        finding = non_inferiority(
            arms,
            worse_by,
            sign,
            alpha,
            test,
            is_rate=is_rate,
            label=guardrail.label,
            show=guardrail.show,
            is_direction_known=guardrail.is_direction_known,
        )
        return replace(finding, objection=f"{finding.objection}. {MORE_EVENTS}") if finding.needs_events else finding
