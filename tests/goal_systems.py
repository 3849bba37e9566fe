"""Systems with a latency tail, and a quick way to run the loop on them in batches."""

import numpy as np
from pydantic_core import to_json

from adaptor.core.events import Events
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.machine import Loop
from adaptor.queries.audit import audit
from adaptor.queries.result import result_of
from adaptor.stores.base import EventPage

BASELINE, FAST_WITH_A_TAIL, SHORT_TAIL = 0.9, 0.1, 0.5


def latency(x, noise):
    """The baseline has a p50 of 10 and a p99 near 20. One candidate is faster but for 4% of its requests."""
    if x == FAST_WITH_A_TAIL:
        return 60 * noise.lognormal(0, 0.1) if noise.random() < 0.04 else 5 * noise.lognormal(0, 0.1)
    return 11 * noise.lognormal(0, 0.1) if x == SHORT_TAIL else 10 * noise.lognormal(0, 0.3)


class Batched:
    """Runs the real loop without a store. `system(x, position)` returns an event."""

    def __init__(self, study, system, batch=200, seed=0):
        self.study, self.system, self.batch = study, system, batch
        self.draws = np.random.default_rng([seed, 1])  # It must not repeat the numbers of a system with this seed.
        self.loop, self.entries, self.stream, self.rejections, self.xs = Loop(Analyzer()), [], Events(), [], []
        self.loop.open_round(study, [], [], [], 0)
        self.loop.start(
            study.limits, study.watch, 0, candidates=study.max_candidates(by_default=study.allocates_events)
        )

    def run(self, until=lambda run: False):
        loop = self.loop
        while loop.running and not until(self):
            if loop.wants_plan:
                loop.plan(0)
            else:
                directive, trial = loop.directive, loop.current_trial
                whole = trial and directive.split.share in (0, 1)
                size = min(self.batch, max(loop.demand.missing)) if whole else self.batch
                arms = list(map(directive.arm_at, self.draws.random(size).tolist()))
                xs = [arm.configuration["x"] for arm in arms]
                records = [self.system(x, loop.position + place) for place, x in enumerate(xs)]
                sent = [(to_json(record), arm.tag) for record, arm in zip(records, arms, strict=True) if record]
                events = Events([body for body, _ in sent], [tag for _, tag in sent])
                self.rejections += loop.observe(events, 0)
                self.stream.bodies += events.bodies
                self.stream.tags += events.tags
                self.xs += xs
            self.entries += loop.drain()
        return self

    @property
    def result(self):
        return result_of(self.loop.state)

    def of_kind(self, kind):
        return [entry for entry in self.entries if entry.kind == kind]

    def mismatch(self, page=3001):
        """What the audit finds when it reads the events in batches of another size."""
        self.page = page
        return audit(self, self.study.name).mismatch

    # The part of a store that the audit reads
    def journal(self, name, start=0):
        return [entry.model_dump_json() for entry in self.entries[start:]]

    def count(self, name):
        return len(self.stream), 0

    def events(self, name):
        for first in range(0, len(self.stream), self.page):
            part = slice(first, first + self.page)
            yield EventPage(self.stream[part], [], self.rejections[part])
