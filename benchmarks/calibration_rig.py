"""A system made of prepared events, and two ways to run the loop on it."""

from __future__ import annotations

import math
import tempfile
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
from pydantic_core import to_json
from scipy import stats

import adaptor
from adaptor.core.events import Events
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.loop.machine import Loop
from adaptor.targets.base import draw

BASELINE = 0.0
WATCHED_BATCH = 1000


def study(seed, candidates=1, **tables):
    return adaptor.Study.model_validate(
        {
            "name": "calibration",
            "seed": seed,
            "parameters": {"x": {"type": "float", "low": 0.0, "high": 1.0, "baseline": BASELINE}},
            "objective": {"metric": "y"},
            "search": {"strategy": "list", "configurations": [{"x": 1 - n / 100} for n in range(candidates)]},
        }
        | tables
    )


class System:
    """Each field is a series, or a pair of them for the baseline and for any candidate.

    Time passes with every event, whichever arm it goes to.
    """

    def __init__(self, **fields):
        self._fields = {name: np.broadcast_to(each, (2, np.shape(each)[-1])) for name, each in fields.items()}

    def events(self, position, arms):
        places = np.arange(position, position + len(arms))
        columns = [series[arms, places].tolist() for series in self._fields.values()]
        return [dict(zip(self._fields, row, strict=False)) for row in zip(*columns, strict=True)]


def run_in_batches(study, system):
    """The real loop without a store, a step's events at once. Returns its journal, up to a first alarm."""
    loop, entries = Loop(Analyzer()), []
    loop.open_round(study, [], [], [], 0)
    loop.start(study.limits, study.watch, 0)
    while loop.running:
        if loop.wants_plan:
            loop.plan(0)
        else:
            arms = _arms(loop, study.seed)
            records = system.events(loop.position, [int(arm.configuration["x"] != BASELINE) for arm in arms])
            loop.observe(Events(list(map(to_json, records)), [arm.tag for arm in arms]), 0)
        entries += (new := loop.drain())
        if of_kind(new, journal.Alarmed):
            break
    return entries


def _arms(loop, seed):
    """As a function target draws them, up to the end of the step."""
    directive, tally = loop.directive, loop.current_trial
    if not (split := directive.split):
        return [directive.arm_at(0.0)] * WATCHED_BATCH
    if split.is_holdback:
        return [directive.arm_at(draw(seed, split.control.tag, loop.position + each)) for each in range(WATCHED_BATCH)]
    missing = [tally.missing(tally.step, arm) for arm in (CONTROL, CANDIDATE)]
    if split.share in (0, 1):
        return [directive.arm_at(0.5)] * max(missing)
    arms = []
    while missing[0] > 0 or missing[1] > 0:
        arms.append(directive.arm_at(draw(seed, split.control.tag, loop.position + len(arms))))
        missing[arms[-1] is split.candidate] -= 1
    return arms


def agrees_with_a_real_run(study, system):
    """Event by event through `adaptor.run` and a store. After an abort, the rest of a batch shifts the stream."""
    positions = count()

    def measure(configuration):
        return system.events(next(positions), [int(configuration["x"] != BASELINE)])[0]

    with tempfile.TemporaryDirectory() as folder:
        store = type(study.store)(path=str(Path(folder) / "adaptor.db"))
        result = adaptor.run(study.model_copy(update={"store": store}), measure)
    entries = run_in_batches(study, system)
    for real, batched in zip(result.trials, of_kind(entries, journal.TrialEnded), strict=True):
        ended = batched.status, batched.candidate.plain.count, batched.candidate.plain.mean
        if (real.status, real.samples, real.mean) != ended:
            return False
        if real.status == "aborted":
            return True
    return result.verdict == of_kind(entries, journal.Concluded)[0].verdict


def of_kind(entries, kind):
    return [entry for entry in entries if isinstance(entry, kind)]


@dataclass(frozen=True)
class Rate:
    hits: int
    runs: int

    @classmethod
    def of(cls, outcomes):
        outcomes = list(map(bool, outcomes))
        return cls(sum(outcomes), len(outcomes))

    @property
    def interval(self):
        """Wilson's, at 95%."""
        return stats.binomtest(self.hits, self.runs).proportion_ci(method="wilson")

    def __str__(self):
        low, high = self.interval
        return f"{self.hits / self.runs:.1%} ({100 * low:.1f} to {100 * high:.1f})"


def delay(events):
    """The median, and the ninth decile. Infinite stands for never."""
    marks = np.quantile(events, [0.5, 0.9], method="inverted_cdf")
    return "{} ({})".format(*("never" if math.isinf(mark) else f"{mark:,.0f}" for mark in marks))
