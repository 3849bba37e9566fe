"""A strategy that sizes its trials as a test scripts them, and a stream whose system lags behind its directives."""

import json
import random
from collections import deque
from contextlib import closing
from itertools import count

import adaptor
from adaptor.core.events import Events
from adaptor.operations.hooks import open_hooks
from adaptor.queries.result import result_of
from adaptor.runtime.runner import Runner
from adaptor.search.base import Proposal, Strategy
from adaptor.search.space import Space
from adaptor.stores import open_store
from adaptor.targets.base import SelfApplyingSource, Target
from systems import X, journal

WHOLE, UNCONFIRMED = {"steps": [1.0]}, {"enabled": False}
_NUMBERS = count()


def sized(events=None, **tables):
    defaults = {"name": "test", "parameters": {"x": X}, "objective": {"metric": "y"}, "search": {"events": events}}
    return adaptor.Study.model_validate(defaults | tables)


def in_memory(**tables):
    """Hundreds of trials are quicker there. It lasts as long as the process, so each study gets a name of its own."""
    return sized(name=f"sized-{next(_NUMBERS)}", store={"type": "memory"}, **tables)


def script(monkeypatch, propose, budget=250):
    """`propose(history)` returns an x and a size, or None to end the search. Returns the histories that it gets."""
    seen = []

    class Scripted(Strategy):
        def propose(self, history):
            seen.append(history)
            wanted = propose(history)
            return [Proposal({"x": wanted[0]}, samples=wanted[1])] if wanted else []

    def build(study, recorded=None):
        strategy = Scripted(study, Space(study.parameters))
        strategy.budget = budget
        return strategy

    monkeypatch.setattr("adaptor.runtime.background_planner.strategy_for", build)
    return seen


def in_turn(*trials):
    return lambda history: trials[len(history.asked)] if len(history.asked) < len(trials) else None


def anywhere(size, low=0.0, high=0.8):
    return lambda history: (history.random(0).uniform(low, high), size)


def steps_of(study):
    """Each trial's shares, with the candidate's events at each."""
    return [[(step["share"], step["candidate"]) for step in each["steps"]] for each in journal(study, "trial_started")]


class Stream(SelfApplyingSource):
    """Like Kafka, it ignores the loop's demand. Each event arrives `lag` events after it was served."""

    def __init__(self, system, lag, batch=7):
        self._system, self._lag, self._batch = system, lag, batch
        self._random, self._in_flight = random.Random(0), deque()
        self.arrived = []

    def apply(self, directive):
        self._directive = directive

    def poll(self, demand):
        while len(self._in_flight) < self._lag + self._batch:
            arm = self._directive.arm_at(self._random.random())
            arm = arm if self.arrived or len(self._in_flight) >= self._lag else self._directive.baseline
            self._in_flight.append((arm, self._system(arm.configuration)))
        batch = [self._in_flight.popleft() for _ in range(self._batch)]
        self.arrived += batch
        return Events([json.dumps(event).encode() for _, event in batch], [arm.tag for arm, _ in batch])


def run_stream(study, stream):
    with open_hooks(study) as hooks, closing(open_store(study)) as store, store.claim(study.name):
        runner = Runner(study, Target.of(stream), store, lambda _: None, hooks, calls_function=False)
        runner.prepare(again=False)
        runner.drive()
        return result_of(runner.loop.state)
