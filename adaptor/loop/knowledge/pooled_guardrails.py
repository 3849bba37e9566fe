"""The guardrails over many small trials together, which no single one of them has the events to test.

The same test is applied to two kinds of pool. One holds a configuration's trials, and rules that configuration out.
The other holds consecutive trials of any configurations. It stands for one large trial: a breach counts as one abort,
and a search ends at as many of those as it would have with trials of a fixed size.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import counted
from adaptor.core.reasons import Reason
from adaptor.loop.knowledge.journal import GuardrailReading, LateEvents, TrialEnded, TrialStarted
from adaptor.stats.inference import guardrails as tests
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.inference.sequential import mean_level
from adaptor.stats.running import Summaries
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.guardrail import Cost, Guardrail
from adaptor.study.situations import Key, hashable_key
from adaptor.study.tables import DEFAULT_TRIALS

MAX_BREACHES = DEFAULT_TRIALS
LOOKS = 50
"""A pool is tested after each of its trials, at the level that keeps the guardrail's alpha over this many looks."""
MAX_DESIGN_EFFECT = 30.0


@dataclass(slots=True)
class _Pool:
    trials: int = 0
    candidate: Summary = field(default_factory=Summary)
    controls: dict[int, Summary] = field(default_factory=dict)
    """By group, since its members have one control."""
    beyond: int = 0
    """The events of those of its trials that measured beyond the bound on their own."""
    control: Summary = field(default_factory=Summary)

    def add_control(self, group: int, control: Summary) -> None:
        """A later member of a group has seen all that an earlier one did, and takes its place."""
        is_new, self.controls[group] = group not in self.controls, control
        self.control = self.control + control if is_new else sum(self.controls.values(), Summary())


class _Bound:
    """A guardrail's absolute bound, on the scale of its `Cost`, or with no cost its relative one."""

    def __init__(self, guardrail: Guardrail, index: int, cost: Cost | None) -> None:
        self.guardrail, self.index, self.cost = guardrail, index, cost
        self.by_configuration: dict[Key, _Pool] = defaultdict(_Pool)
        self.consecutive = _Pool()
        self.baseline = _Pool()
        """Every control, and under a trial's negative number, the baseline as its candidate."""
        self.dependence = 1.0

    def reading(self, ended: TrialEnded) -> GuardrailReading:
        reading = ended.readings[self.index]
        return (reading.cost or reading) if self.cost else reading

    def is_beyond(self, pool: _Pool) -> bool:
        """Whether the pool measured worse than the bound, significantly or not."""
        if not pool.candidate.count:
            return False
        if self.cost:
            return pool.candidate.mean > max([self.cost.limit, *(each.mean for each in self._references(pool))])
        sign = self.guardrail.sign
        return any(sign * (pool.candidate.mean - self._at_margin(each).mean) > 0 for each in self._references(pool))

    def breach(self, pool: _Pool) -> str | None:
        """Describes the breach, if the pool is significantly beyond the bound."""
        if not self.is_beyond(pool):
            return None
        guardrail, cost, references = self.guardrail, self.cost, self._references(pool)
        factor = min(max(self.dependence, self._overdispersion()), pool.candidate.count / pool.trials)
        candidate, *others = (
            Summaries.of(each).at_effective_size(max(factor, 1.0)) for each in (pool.candidate, *references)
        )
        p = [self._p_of_worse(candidate, each) for each in others]
        if cost:
            p += (tests.rate_over_limit if cost.is_rate else tests.mean_over_limit)(candidate, cost.limit).tolist()
        if not np.max(p) <= mean_level(LOOKS * LOOK_EVERY, guardrail.alpha_of_each_bound):
            return None
        over = f"over {counted(pool.candidate.count, 'event')} of {counted(pool.trials, 'trial')}"
        if cost:
            bound = f"{'under' if cost.is_floor else 'over'} {cost.bound}"
            return f"the {cost.label} was {cost.show(pool.candidate.mean)} {over}, {bound}"
        worse = f"more than {100 * (guardrail.worse_by or 0):.4g}% worse than"
        measured, theirs = guardrail.show(pool.candidate.mean), guardrail.show(references[0].mean)
        return f"the {guardrail.label} was {measured} {over}, which is {worse} the control's {theirs}"

    def _references(self, pool: _Pool) -> list[Summary]:
        """The measurements of the baseline that the pool must be worse than.

        Its own controls show an incident of the whole system, and all of them together are more precise.
        """
        own, whole = pool.control, self.baseline.control
        if self.cost:
            return [each for each in (own, whole) if each.count > 1 and each.mean > self.cost.limit]
        return [each for each in [own if 4 * own.count >= pool.candidate.count else whole] if each.count > 1]

    def _at_margin(self, control: Summary) -> Summary:
        ratio = 1 if self.cost else 1 + math.copysign(self.guardrail.worse_by or 0, self.guardrail.sign * control.mean)
        return Summary(control.count, ratio * control.mean, ratio**2 * control.squares)

    def _p_of_worse(self, candidate: Summaries, control: Summaries) -> float:
        sign, margin = (1, 0.0) if self.cost else (self.guardrail.sign, self.guardrail.worse_by or 0.0)
        if self.cost.is_rate if self.cost else self.guardrail.statistic == "rate":
            own, theirs = ((round(each.mean * each.count), each.count) for each in (candidate.at(0), control.at(0)))
            return tests.ratio_p(own, theirs, 1 + margin) if sign > 0 else tests.ratio_p(theirs, own, 1 / (1 - margin))
        arms = candidate, Summaries.of(self._at_margin(control.at(0)))
        return float(tests.mean_over_control(*arms[::sign])[0])

    def _overdispersion(self) -> float:
        """By how much the controls vary more between trials than their events explain, beyond chance.

        It shows any dependence between a trial's events, whether in time or by user.
        """
        controls, whole = [each for each in self.baseline.controls.values() if each.count], self.baseline.control
        within, df = sum(each.squares for each in controls), len(controls) - 1
        if df < 1 or within <= 0:
            return 1.0
        ratio = (whole.squares - within) / df / (within / (whole.count - len(controls)))
        return min(ratio / (1 + 2 * math.sqrt(2 / df)), MAX_DESIGN_EFFECT)


class PooledGuardrails:
    """One search's guardrails, folded from its trials' ends."""

    def __init__(self, study: Study) -> None:
        self._bounds: list[_Bound] = []
        for index, guardrail in enumerate(study.guardrails):
            self._bounds += [_Bound(guardrail, index, cost)] if (cost := study.cost_of(guardrail)) else []
            self._bounds += [_Bound(guardrail, index, None)] if guardrail.worse_by else []
        self.ruled_out: dict[Key, str] = {}
        """The configurations whose trials together broke a guardrail, each with its breach."""
        self.breaches: list[str] = []
        """Those of consecutive trials."""

    @property
    def reason_to_stop(self) -> str | None:
        if len(self.breaches) < MAX_BREACHES:
            return None
        return (
            f"its candidates broke a guardrail {len(self.breaches)} times, alone or in a row of small trials. The last "
            f"time, {self.breaches[-1]}. Narrow the parameters' ranges, or check the guardrail"
        )

    def is_over_limit(self, configuration: Configuration) -> bool:
        """Whether a configuration's trials together measured worse than a bound, and than the baseline."""
        key = hashable_key(configuration)
        return any(key in each.by_configuration and each.is_beyond(each.by_configuration[key]) for each in self._bounds)

    def add(self, started: TrialStarted, ended: TrialEnded) -> None:
        key, breaches = hashable_key(started.configuration), []
        for bound in self._bounds:
            reading = bound.reading(ended)
            bound.dependence = (ended.readings[bound.index].cost or reading).dependence
            bound.baseline.add_control(started.group, reading.control)
            if started.configuration == started.baseline:
                bound.baseline.add_control(-started.trial, reading.candidate)
                continue
            is_beyond = bound.is_beyond(_Pool(1, reading.candidate, control=reading.control))
            for pool in (bound.by_configuration[key], bound.consecutive):
                pool.trials += 1
                pool.beyond += reading.candidate.count * is_beyond
                pool.candidate += reading.candidate
                pool.add_control(started.group, reading.control)
            # A single trial has had its own checks.
            if bound.by_configuration[key].trials > 1:
                self._test(bound, key)
            # No abort comes sooner either, so a single tiny trial beyond a cliff does not count as one.
            if breach := bound.consecutive.beyond >= LOOK_EVERY and bound.breach(bound.consecutive):
                breaches.append(breach)
            # Trials that kept the bound earn no credit for later ones.
            if breach or not bound.is_beyond(bound.consecutive):
                bound.consecutive = _Pool()
        self.breaches += breaches[:1]

    def add_late(self, started: TrialStarted, ended: TrialEnded, late: LateEvents) -> None:
        if ended.code is Reason.GUARDRAIL:
            return  # Its breach has been counted.
        key = hashable_key(started.configuration)
        for bound in self._bounds:
            if bound.cost and key in bound.by_configuration:
                bound.by_configuration[key].candidate += late.costs[bound.index]
                bound.consecutive.candidate += late.costs[bound.index]
                self._test(bound, key)

    def _test(self, bound: _Bound, key: Key) -> None:
        if key not in self.ruled_out and (breach := bound.breach(bound.by_configuration[key])):
            self.ruled_out[key] = breach
