"""The confirmation: collects both arms' fresh events, and gives the verdict on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import special

from adaptor.core.arrays import Integers, Mask
from adaptor.core.events import FOREIGN
from adaptor.core.formatting import counted
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import TrialSlice
from adaptor.loop.analyze.confirmation_sample import MAX_EVENTS, ConfirmationSample
from adaptor.loop.analyze.early_stopping import ALPHA
from adaptor.loop.knowledge.journal import ArmRecord, Step
from adaptor.loop.monitor.parser import TESTED
from adaptor.stats.dependence import user_clusters
from adaptor.stats.inference.attrition import attrition_objection
from adaptor.stats.inference.comparison import classical_test
from adaptor.stats.inference.guardrails import binomial_tail, mean_over_control
from adaptor.stats.inference.permutation import with_permutation_test
from adaptor.stats.inference.robust import clusterings_of, robust_t_test
from adaptor.stats.inference.verdict import Objection, Verdict, judge, with_objections, with_plain_means
from adaptor.stats.repeats import REMEDY, reading_clusters
from adaptor.stats.running import RunningSummary, Summaries
from adaptor.study import Study

TIME_BLOCKS = 20
ELSEWHERE_LEVEL = 0.01
MISMATCH_LEVEL = 0.001
MIN_PAIRS = 4


class Confirmation:
    def __init__(self, study: Study, steps: Sequence[Step]) -> None:
        self._study = study
        self._share = steps[0].share if len(steps) == 1 else None
        is_timed = any(step.seconds for step in steps)
        self._sample = ConfirmationSample(max(MAX_EVENTS, 4 * study.confirmation_samples) if is_timed else math.inf)
        self._arrived = [0, 0]
        self._late = 0
        self.forget_other_situations()

    def forget_other_situations(self) -> None:
        self._elsewhere = (RunningSummary(), RunningSummary())

    def add(self, trial_slice: TrialSlice, slots: Integers) -> None:
        used, tested = trial_slice.scored, trial_slice.batch.values[TESTED]
        self._sample.add(tested[used], trial_slice.candidate[used], trial_slice.batch.users[used], slots[used] // 4)
        if (elsewhere := trial_slice.warm & ~trial_slice.here & trial_slice.batch.valid).any():
            for running, own in zip(self._elsewhere, (trial_slice.control, trial_slice.candidate), strict=True):
                running.add(self._study.objective.sign * tested[own & elsewhere])
        for arm in (0, 1):
            self._arrived[arm] += int(((slots >= 0) & (slots % 2 == arm)).sum())
        others = compress(trial_slice.batch.tags, slots < 0)
        self._late += sum(bool(tag) and not tag.startswith(FOREIGN) for tag in others)

    def is_inferior(self, finished_steps: int) -> bool:
        """Tests for inferiority after each pair of blocks, where the arms take turns."""
        if finished_steps % 2 or finished_steps < 2 * MIN_PAIRS or not self._study.rollout.stop_worse:
            return False
        values, candidate, users, pairs = self._sample.columns()
        clusterings = [pairs, *clusterings_of([values], candidate, users)]
        p = robust_t_test(values, candidate, clusterings, self._study.objective.sign, self._study.promotion.alpha).p
        return p is not None and 1 - p <= ALPHA / self._study.promotion.blocks

    def verdict(self, control: ArmRecord, candidate: ArmRecord, objections: Sequence[Objection | None]) -> Verdict:
        verdict = with_plain_means(self._judge(slice(None)), control.plain.mean, candidate.plain.mean)
        values, is_candidate, _, _ = self._sample.columns()
        warnings = list(verdict.warnings)
        if reading_clusters(values, is_candidate) is not None:
            warnings.append(f"The events repeat a few readings, and each reading counts once. {REMEDY}")
        if self._sample.fraction < 1:
            warnings.append(f"The test used a random sample of {len(values):,} of the {self._sample.seen:,} events.")
        verdict = replace(verdict, warnings=tuple(warnings))
        of_a_gain = (self._attrition(control, candidate), self._worse_elsewhere(verdict)) if verdict.better else ()
        return with_objections(verdict, (*objections, self._sample_ratio_mismatch(), *of_a_gain))

    def _judge(self, kept: Mask | slice) -> Verdict:
        objective, promotion = self._study.objective, self._study.promotion
        values, candidate, users, pairs = self._sample.columns()
        values, candidate, users, pairs = values[kept], candidate[kept], users[kept], pairs[kept]
        sign, alpha = objective.sign, promotion.alpha
        if promotion.test == "auto":
            blocks = np.arange(len(values)) * TIME_BLOCKS // len(values) if self._share else pairs
            clusterings = clusterings_of([values], candidate, users)
            comparison = robust_t_test(values, candidate, [blocks, *clusterings], sign, alpha)
            comparison = with_permutation_test(comparison, values, candidate, clusterings, sign, alpha)
        else:
            comparison = classical_test(promotion.test, values, candidate, sign, alpha)
        log, baseline = objective.transform == "log", float(values[~candidate].mean())
        return judge(comparison, sign, alpha, self._study.min_effect, log, objective.subject, baseline)

    def _attrition(self, control: ArmRecord, candidate: ArmRecord) -> Objection | None:
        values, is_candidate, _, _ = self._sample.columns()
        loss = self._study.objective.sign * values
        return attrition_objection(
            control.attrition, candidate.attrition, loss, is_candidate, lambda kept: self._judge(kept).better
        )

    def _worse_elsewhere(self, verdict: Verdict) -> Objection | None:
        """A promotion also serves the few events of other situations that come between this one's."""
        values, is_candidate, _, _ = self._sample.columns()
        control, candidate = (each.summary for each in self._elsewhere)
        sign = self._study.objective.sign
        expected = control.mean if control.count else sign * float(values[~is_candidate].mean())
        gain = -sign * (verdict.difference or 0) * is_candidate.sum() / self._sample.fraction
        outweighs = candidate.count * (candidate.mean - expected) > gain
        if outweighs or mean_over_control(Summaries.of(candidate), Summaries.of(control))[0] <= ELSEWHERE_LEVEL:
            served = counted(candidate.count, "event")
            return Reason.MIXED_SITUATIONS, f"it was worse on the {served} of other situations that it served"
        return None

    def _sample_ratio_mismatch(self) -> Objection | None:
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
        _, candidate, users, _ = self._sample.columns()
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
