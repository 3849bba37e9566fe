"""The confirmation: the verdict on both arms' fresh events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.events import FOREIGN, SECONDS_FIELD
from adaptor.core.formatting import counted
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialSlice
from adaptor.loop.analyze.data_quality import undefined
from adaptor.loop.analyze.event_sample import EventSample, objective_statistic, randomised_test
from adaptor.loop.knowledge.journal import ArmRecord, Step
from adaptor.loop.monitor.parser import TESTED
from adaptor.stats.dependence import user_clusters
from adaptor.stats.inference.attrition import attrition_objection
from adaptor.stats.inference.comparison import Comparison, classical_test
from adaptor.stats.inference.guardrails import binomial_tail, mean_over_control
from adaptor.stats.inference.two_arms import TwoArms
from adaptor.stats.inference.verdict import Objection, Verdict, judge, with_objections, with_plain_means
from adaptor.stats.repeats import REMEDY, reading_clusters
from adaptor.stats.running import RunningSummary, Summaries
from adaptor.study import Study

ELSEWHERE_LEVEL = 0.01
MISMATCH_LEVEL = 0.001


class Confirmation:
    def __init__(self, study: Study, steps: Sequence[Step], sample: EventSample) -> None:
        self._study, self._sample = study, sample
        self._share = steps[-1].share if 0 < steps[-1].share < 1 else None
        self._first = sum(step.is_ramp for step in steps)
        """The first step that is tested. Pooled with those of a smaller share, drift could pass for a difference."""
        self._statistic, self._log = objective_statistic(study)
        self._arrived = [0, 0]
        self._late = 0
        self.forget_other_situations()

    def forget_other_situations(self) -> None:
        self._elsewhere = (RunningSummary(), RunningSummary())
        self._here_since = self._sample.seen

    def add(self, trial_slice: TrialSlice, slots: Integers) -> None:
        tested = trial_slice.batch.values[TESTED]
        if (elsewhere := trial_slice.warm & ~trial_slice.here & trial_slice.batch.valid).any():
            for running, own in zip(self._elsewhere, (trial_slice.control, trial_slice.candidate), strict=True):
                running.add(self._study.objective.sign * tested[own & elsewhere])
        for arm in (0, 1):
            self._arrived[arm] += int(((slots >= 2 * self._first) & (slots % 2 == arm)).sum())
        others = compress(trial_slice.batch.tags, slots < 0)
        self._late += sum(bool(tag) and not tag.startswith(FOREIGN) for tag in others)

    def verdict(
        self, control: ArmRecord, candidate: ArmRecord, objections: Sequence[Objection | None], alpha: float
    ) -> Verdict:
        """`alpha` is the level of this look."""
        events = self._sample.events()
        if not (
            events and (arms := events.arms(self._statistic, events.scored & (events.steps >= self._first), self._log))
        ):
            return Verdict(False, "Inconclusive: an arm has no events.", code=Reason.UNTESTABLE)
        pairs = None if self._share else events.steps[events.scored] // 2
        verdict = self._judge(arms, pairs, alpha)
        if control.plain.count and candidate.plain.count:
            verdict = with_plain_means(verdict, control.plain.mean, candidate.plain.mean)
        warnings = list(verdict.warnings) if self._statistic.fields else []
        # The events of one batch have equal seconds by design.
        fields = (each for key, each in arms.observations.columns.items() if key != SECONDS_FIELD)
        numbers = (each for each in fields if each.dtype != object)
        if any(reading_clusters(each, arms.candidate) is not None for each in numbers):
            warnings.append(f"The events repeat a few readings, and each reading counts once. {REMEDY}")
        if self._sample.fraction < 1:
            seen = control.plain.count + candidate.plain.count
            warnings.append(f"The test used a random sample of {len(arms.candidate):,} of the {seen:,} events.")
        verdict = replace(verdict, warnings=tuple(warnings))
        of_a_gain: tuple[Objection | None, ...] = ()
        if verdict.better:
            of_a_gain = self._attrition(control, candidate, arms, pairs, alpha), self._worse_elsewhere(verdict, arms)
        return with_objections(verdict, (*objections, self._sample_ratio_mismatch(arms), *of_a_gain))

    def _judge(self, arms: TwoArms, pairs: Integers | None, alpha: float) -> Verdict:
        objective, promotion = self._study.objective, self._study.promotion
        if shortage := arms.shortage:
            return Verdict(False, f"Inconclusive: {shortage}.", code=Reason.TOO_FEW_IN_TAIL)
        baseline, candidate = arms.estimates()
        if math.isnan(baseline + candidate):
            arm = "baseline" if math.isnan(baseline) else "candidate"
            return Verdict(False, f"Inconclusive: for the {arm}, {undefined(objective)}.", code=Reason.UNTESTABLE)
        sign = objective.sign

        def classical(values: Floats, _: object) -> Comparison:
            return classical_test(promotion.test, values, arms.candidate, sign, alpha)

        robust = randomised_test(arms.candidate, pairs, sign, alpha, permutes=True)
        comparison = arms.compare(robust if promotion.test == "auto" else classical, sign, alpha)
        log = objective.transform == "log"
        return judge(comparison, sign, alpha, self._study.min_effect, log, objective.subject, baseline)

    def _attrition(
        self, control: ArmRecord, candidate: ArmRecord, arms: TwoArms, pairs: Integers | None, alpha: float
    ) -> Objection | None:
        def shows_gain(kept: Mask) -> bool:
            return self._judge(arms[kept], None if pairs is None else pairs[kept], alpha).better

        loss = self._study.objective.sign * arms.pseudo_values()
        return attrition_objection(control.attrition, candidate.attrition, loss, arms.candidate, shows_gain)

    def _worse_elsewhere(self, verdict: Verdict, arms: TwoArms) -> Objection | None:
        """A promotion also serves the few events of other situations that come between this one's."""
        control, candidate = (each.summary for each in self._elsewhere)
        sign = self._study.objective.sign
        if self._study.objective.is_mean:
            expected = control.mean if control.count else sign * arms.estimates()[0]
            gain = -sign * (verdict.difference or 0) * arms.candidate.sum() / self._sample.fraction
            is_worse = candidate.count * (candidate.mean - expected) > gain
            is_worse |= mean_over_control(Summaries.of(candidate), Summaries.of(control))[0] <= ELSEWHERE_LEVEL
        else:
            # These events have no objective of their own, so the gain must remain when they are included.
            events = self._sample.events(self._here_since) if candidate.count else None
            served = events and events.arms(self._statistic, events.all)
            before, after = served.estimates() if served else (0.0, -sign)
            is_worse = not sign * (after - before) < 0
        if is_worse:
            elsewhere = counted(candidate.count, "event")
            return Reason.MIXED_SITUATIONS, f"it was worse on the {elsewhere} of other situations that it served"
        return None

    def _sample_ratio_mismatch(self, arms: TwoArms) -> Objection | None:
        """Tests for sample-ratio mismatch, which shows that an arm loses events or gets the wrong users."""
        if self._share is None:
            return None
        total = np.array([sum(self._arrived)])
        # As many events are still in flight as arrived late at the start, and a faster candidate has fewer of them.
        in_flight = min(self._late, total[0] / 2) * self._share * (1 - self._share)
        excess = max(self._arrived[1] - total[0] * self._share, 0)
        hits = np.array([self._arrived[1] - int(min(in_flight, excess))])
        tails = binomial_tail(hits, total, self._share), binomial_tail(total - hits, total, 1 - self._share)
        p = 2 * float(min(tails[0][0], tails[1][0]))
        candidate, users = arms.candidate, arms.users
        if len(np.unique(users)) > 1:
            # Users are randomised, not events, so one busy user changes an arm's size by many events at once.
            sizes = np.bincount(user_clusters(users))
            design_effect = 1 + (float(sizes @ sizes) / len(candidate) - 1) / self._sample.fraction
            variance = self._share * (1 - self._share) * float(total[0]) * design_effect
            p = max(p, 2 * float(special.ndtr(-abs(float(hits[0] - total[0] * self._share)) / math.sqrt(variance))))
        if p > MISMATCH_LEVEL:
            return None
        return Reason.SAMPLE_RATIO_MISMATCH, (
            f"the arms' sizes do not fit the share: the candidate has {self._arrived[1] / total[0]:.1%} of the events, "
            f"not {self._share:.0%}, so one arm loses events or users are not assigned as directed"
        )
