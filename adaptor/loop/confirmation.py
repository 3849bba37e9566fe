"""Analyze: a confirmation's events, and its verdict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import special

from adaptor.events import FOREIGN
from adaptor.loop.checks import Stretch
from adaptor.loop.journal import ArmRecord, Step
from adaptor.loop.monitor import TESTED
from adaptor.loop.worse import ALPHA
from adaptor.stats.comparison import Comparison, mann_whitney, t_test
from adaptor.stats.dependence import Mask, user_clusters
from adaptor.stats.guardrails import binomial_tail, rate_over_baseline
from adaptor.stats.robust import cautious_t_test
from adaptor.stats.running import Floats, Integers, Summaries
from adaptor.stats.summary import Summary
from adaptor.stats.verdict import Verdict, judge, with_plain_means
from adaptor.study import Study

TIME_BLOCKS = 20
SPOILT_LEVEL = 0.01
MISMATCH_LEVEL = 0.001
FEWEST_PAIRS = 4


class Confirmation:
    def __init__(self, study: Study, steps: Sequence[Step]) -> None:
        self._study = study
        self._share = steps[0].share if len(steps) == 1 else None
        self._parts: list[tuple[Floats, Mask, Integers, Integers]] = []
        self._arrived = [0, 0]
        self._late = 0

    def add(self, stretch: Stretch, slots: Integers) -> None:
        used = (stretch.control | stretch.candidate) & stretch.batch.valid
        pairs = slots[used] // 4
        self._parts.append(
            (stretch.batch.values[TESTED, used], stretch.candidate[used], stretch.batch.users[used], pairs)
        )
        for arm in (0, 1):
            self._arrived[arm] += int(((slots >= 0) & (slots % 2 == arm)).sum())
        others = compress(stretch.batch.tags, slots < 0)
        self._late += sum(bool(tag) and not tag.startswith(FOREIGN) for tag in others)

    def is_clearly_worse(self, finished_steps: int) -> bool:
        """Where the arms take turns, this is asked after each pair of blocks."""
        if finished_steps % 2 or finished_steps < 2 * FEWEST_PAIRS or not self._study.rollout.stop_worse:
            return False
        p = self._cautious().p
        return p is not None and 1 - p <= ALPHA / self._study.promotion.blocks

    def verdict(self, control: ArmRecord, candidate: ArmRecord, objections: Sequence[str | None]) -> Verdict:
        study, log = self._study, self._study.objective.transform == "log"
        verdict = judge(self._compare(), study.objective.sign, study.promotion.alpha, study.min_effect, log)
        verdict = with_plain_means(verdict, control.plain.mean, candidate.plain.mean)
        raised = [each for each in (self._mismatch(), _spoilt(control, candidate), *objections) if each]
        if raised:
            joint = "But" if verdict.better else "Also,"
            return replace(verdict, better=False, reason=f"{verdict.reason} {joint} {'; and '.join(raised)}.")
        return verdict

    def _compare(self) -> Comparison:
        test, sign, alpha = self._study.promotion.test, self._study.objective.sign, self._study.promotion.alpha
        if test == "auto":
            return self._cautious()
        values, candidate, _, _ = self._columns()
        if test == "mannwhitney":
            return mann_whitney(values[~candidate], values[candidate], sign, alpha)
        return t_test(Summary.of(values[~candidate]), Summary.of(values[candidate]), sign, alpha, test == "pooled")

    def _cautious(self) -> Comparison:
        values, candidate, users, pairs = self._columns()
        groupings = [np.arange(len(values)) * TIME_BLOCKS // len(values) if self._share else pairs]
        if len(np.unique(users)) > 1:
            groupings.append(user_clusters(users))
        return cautious_t_test(values, candidate, groupings, self._study.objective.sign, self._study.promotion.alpha)

    def _mismatch(self) -> str | None:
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
        return (
            f"the arms' sizes do not fit the share: the candidate has {self._arrived[1] / total[0]:.1%} of the events, "
            f"not {self._share:.0%}, so one arm loses events or users are not assigned as directed"
        )

    def _columns(self) -> tuple[Floats, Mask, Integers, Integers]:
        values, candidate, users, pairs = (np.concatenate(column) for column in zip(*self._parts, strict=True))
        self._parts = [(values, candidate, users, pairs)]
        return self._parts[0]


def _spoilt(control: ArmRecord, candidate: ArmRecord) -> str | None:
    """A candidate whose bad events cannot be scored would look good on those that are left."""
    if not candidate.unscored:
        return None
    theirs, ours = (
        Summary(total, arm.unscored / total)
        for arm in (control, candidate)
        for total in [arm.plain.count + arm.unscored]
    )
    if rate_over_baseline(Summaries.of(ours), Summaries.of(theirs))[0] > SPOILT_LEVEL:
        return None
    return f"{ours.mean:.1%} of its events could not be scored, against {theirs.mean:.1%} of the control's"
