"""Analyze: a confirmation's events, and its verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy import special

from adaptor.events import FOREIGN
from adaptor.loop.checks import Stretch
from adaptor.loop.journal import ArmRecord, Step
from adaptor.loop.monitor import TESTED
from adaptor.loop.worse import ALPHA
from adaptor.reasons import Reason
from adaptor.stats.attrition import may_explain_gain
from adaptor.stats.comparison import mann_whitney, t_test
from adaptor.stats.dependence import Mask, user_clusters
from adaptor.stats.guardrails import binomial_tail, clearly_higher
from adaptor.stats.permutation import with_permutation_test
from adaptor.stats.robust import cautious_t_test, clusterings_of
from adaptor.stats.running import Floats, Integers, Running, Summaries
from adaptor.stats.summary import Summary
from adaptor.stats.verdict import Objection, Verdict, judge, with_objections, with_plain_means
from adaptor.study import Study

TIME_BLOCKS = 20
ELSEWHERE_LEVEL = 0.01
MISMATCH_LEVEL = 0.001
FEWEST_PAIRS = 4


class Confirmation:
    def __init__(self, study: Study, steps: Sequence[Step]) -> None:
        self._study = study
        self._share = steps[0].share if len(steps) == 1 else None
        self._parts: list[tuple[Floats, Mask, Integers, Integers]] = []
        self._arrived = [0, 0]
        self._late = 0
        self.forget_other_situations()

    def forget_other_situations(self) -> None:
        self._elsewhere = (Running(), Running())

    def add(self, stretch: Stretch, slots: Integers) -> None:
        used, tested = stretch.scored, stretch.batch.values[TESTED]
        self._parts.append((tested[used], stretch.candidate[used], stretch.batch.users[used], slots[used] // 4))
        if (elsewhere := stretch.warm & ~stretch.here & stretch.batch.valid).any():
            for running, own in zip(self._elsewhere, (stretch.control, stretch.candidate), strict=True):
                running.add(self._study.objective.sign * tested[own & elsewhere])
        for arm in (0, 1):
            self._arrived[arm] += int(((slots >= 0) & (slots % 2 == arm)).sum())
        others = compress(stretch.batch.tags, slots < 0)
        self._late += sum(bool(tag) and not tag.startswith(FOREIGN) for tag in others)

    def is_clearly_worse(self, finished_steps: int) -> bool:
        """Where the arms take turns, this is asked after each pair of blocks."""
        if finished_steps % 2 or finished_steps < 2 * FEWEST_PAIRS or not self._study.rollout.stop_worse:
            return False
        values, candidate, users, pairs = self._columns()
        clusterings = [pairs, *clusterings_of(values, candidate, users)]
        p = cautious_t_test(values, candidate, clusterings, self._study.objective.sign, self._study.promotion.alpha).p
        return p is not None and 1 - p <= ALPHA / self._study.promotion.blocks

    def verdict(self, control: ArmRecord, candidate: ArmRecord, objections: Sequence[Objection | None]) -> Verdict:
        verdict = with_plain_means(self._judge(slice(None)), control.plain.mean, candidate.plain.mean)
        attrition = self._attrition(control, candidate) if verdict.better else None
        return with_objections(verdict, (*objections, self._mismatch(), attrition, self._worse_elsewhere()))

    def _judge(self, kept: Mask | slice) -> Verdict:
        objective, promotion = self._study.objective, self._study.promotion
        values, candidate, users, pairs = self._columns()
        values, candidate, users, pairs = values[kept], candidate[kept], users[kept], pairs[kept]
        sign, alpha = objective.sign, promotion.alpha
        if promotion.test == "auto":
            blocks = np.arange(len(values)) * TIME_BLOCKS // len(values) if self._share else pairs
            clusterings = clusterings_of(values, candidate, users)
            comparison = cautious_t_test(values, candidate, [blocks, *clusterings], sign, alpha)
            comparison = with_permutation_test(comparison, values, candidate, clusterings, sign, alpha)
        elif promotion.test == "mannwhitney":
            comparison = mann_whitney(values[~candidate], values[candidate], sign, alpha)
        else:
            arms = Summary.of(values[~candidate]), Summary.of(values[candidate])
            comparison = t_test(*arms, sign, alpha, promotion.test == "pooled")
        return judge(comparison, sign, alpha, self._study.min_effect, objective.transform == "log")

    def _attrition(self, control: ArmRecord, candidate: ArmRecord) -> Objection | None:
        values, is_candidate, _, _ = self._columns()
        theirs, ours, loss = control.attrition, candidate.attrition, self._study.objective.sign * values
        if not may_explain_gain(theirs, ours, loss, is_candidate, lambda kept: self._judge(kept).better):
            return None
        return Reason.DIFFERENTIAL_ATTRITION, (
            f"{ours.rate:.1%} of its events could not be scored, against {theirs.rate:.1%} of the control's, "
            "so the events that are left are not comparable"
        )

    def _worse_elsewhere(self) -> Objection | None:
        """A promotion also serves the few events of other situations that come between this one's."""
        control, candidate = (Summaries.of(running.summary) for running in self._elsewhere)
        if not clearly_higher(candidate, control)[0] <= ELSEWHERE_LEVEL:
            return None
        return Reason.MIXED_SITUATIONS, "it was significantly worse on the events of other situations that it served"

    def _mismatch(self) -> Objection | None:
        """An arm that loses events, or is given the wrong users, is no fair sample."""
        if self._share is None:
            return None
        total = np.array([sum(self._arrived)])
        # About as many events are still under way as came late at the start, and a faster candidate has fewer of them.
        in_flight = min(self._late, total[0] / 2) * self._share * (1 - self._share)
        excess = max(self._arrived[1] - total[0] * self._share, 0)
        hits = np.array([self._arrived[1] - int(min(in_flight, excess))])
        tails = binomial_tail(hits, total, self._share), binomial_tail(total - hits, total, 1 - self._share)
        p = 2 * float(min(tails[0][0], tails[1][0]))
        _, candidate, users, _ = self._columns()
        if len(np.unique(users)) > 1:
            # Users are drawn, not events, so one busy user tips the sizes by many events at once.
            sizes = np.bincount(user_clusters(users))
            variance = self._share * (1 - self._share) * float(total[0]) * float(sizes @ sizes) / len(candidate)
            p = max(p, 2 * float(special.ndtr(-abs(float(hits[0] - total[0] * self._share)) / math.sqrt(variance))))
        if p > MISMATCH_LEVEL:
            return None
        return Reason.SAMPLE_RATIO_MISMATCH, (
            f"the arms' sizes do not fit the share: the candidate has {self._arrived[1] / total[0]:.1%} of the events, "
            f"not {self._share:.0%}, so one arm loses events or users are not assigned as directed"
        )

    def _columns(self) -> tuple[Floats, Mask, Integers, Integers]:
        values, candidate, users, pairs = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        self._parts = [(values, candidate, users, pairs)]
        return self._parts[0]
