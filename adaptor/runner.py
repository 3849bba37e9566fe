"""The one place where the loop meets a target, a store and the clock."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress

from adaptor.directive import Directive
from adaptor.errors import AdaptorError, InputError
from adaptor.events import Events, Failure
from adaptor.loop.machine import Loop
from adaptor.loop.rounds import needs_round
from adaptor.result import Result, result_of
from adaptor.signals import held_signals
from adaptor.sources import gather_knowledge, read_journal
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint, Store
from adaptor.study import Study
from adaptor.targets import open_target
from adaptor.targets.base import Target
from adaptor.targets.function import FunctionTarget, Measure

Watcher = Callable[[Loop], None]


def run(study: Study, system: Measure | None = None, *, again: bool = False) -> Result:
    """Run the study, or resume it. A study that has its verdict puts its baseline in force and returns.

    `system` serves one request under a configuration and returns its event; without it, the study's target
    is used. `again` starts a new search from the baseline in force, with the earlier trials as knowledge.
    """
    return run_watched(study, system, again, lambda _: None)


def run_watched(study: Study, system: Measure | None, again: bool, watcher: Watcher) -> Result:
    if not isinstance(study, Study):
        raise InputError("run needs a Study: use adaptor.load(path) or adaptor.Study.model_validate({...}).")
    if system is not None and not callable(system):
        raise InputError("system must be a function that takes a configuration and returns an event.")
    with ExitStack() as stack:
        target = None if system else stack.enter_context(closing(open_target(study)))
        store = stack.enter_context(closing(open_store(study)))
        stack.enter_context(store.claim(study.name))
        runner = Runner(study, store)
        runner.prepare(again)
        if target is None and system is not None:
            target = FunctionTarget(system, study.seed, runner.loop.position)
        assert target is not None
        runner.drive(target, watcher)
        return result_of(runner.loop.knowledge)


class Runner:
    def __init__(self, study: Study, store: Store) -> None:
        self._study = study
        self._store = store
        self._sent: Directive | None = None
        self._in_step = True
        """Whether the store holds all that the loop has taken in."""
        self.loop = Loop(study, read_journal(store, study.name))

    def prepare(self, again: bool) -> None:
        """Brings the loop to where the last run left off."""
        for page in self._store.events(self._study.name, self.loop.position):
            self.loop.observe(page.events, time.time())
        if self.loop.position < self.loop.knowledge.stamp.position:
            raise AdaptorError(f"The store has lost events of '{self._study.name}' that its journal counts.")
        if needs_round(self.loop.knowledge, self._study, again):
            self.loop.open_round(self._study, *gather_knowledge(self._study, self._store), time.time())
        self.loop.start(self._study.limits, time.time())
        self._commit()

    def drive(self, target: Target, watcher: Watcher) -> None:
        with held_signals() as signals:
            try:
                while self.loop.running:
                    self._send(target, self.loop.directive)
                    watcher(self.loop)
                    if signals:
                        self.loop.stop(f"it was stopped by {signals[0].name}", time.time())
                        self._commit()
                    else:
                        self._step(target)
            except BaseException as error:
                with suppress(AdaptorError):
                    self._send(target, self._fallback)
                self._record_failure(error)
                raise
            self._send(target, self.loop.directive)
            watcher(self.loop)

    def _step(self, target: Target) -> None:
        loop = self.loop
        delivery = None if loop.wants_plan else target.poll(loop.demand)
        self._in_step = False
        now = time.time()
        events, rejections = Events(), []
        if delivery is None:
            loop.plan(now)
        elif isinstance(delivery, Failure):
            loop.fail(delivery, now)
        else:
            events, rejections = delivery, loop.observe(delivery, now)
        loop.tick(now)
        self._commit(events, rejections)

    def _commit(self, events: Events | None = None, rejections: Sequence[str | None] = ()) -> None:
        """Stores first. Only then may the directive that follows from it be sent."""
        loop, events = self.loop, events or Events()
        self._in_step = False
        entries = [entry.model_dump_json() for entry in loop.drain()]
        if entries or len(events):
            first_event, first_entry = loop.position - len(events), loop.knowledge.entries - len(entries)
            checkpoint = Checkpoint(time.time(), first_event, events, rejections, first_entry, entries)
            self._store.append(self._study.name, checkpoint)
        self._in_step = True
        if entries:
            self._fallback = loop.baseline_directive

    def _send(self, target: Target, directive: Directive) -> None:
        if directive != self._sent:
            self._sent = None
            target.apply(directive)
            self._sent = directive

    def _record_failure(self, error: BaseException) -> None:
        # An entry may not count events that were never stored; the next run then resumes as after a kill.
        if self._in_step:
            with suppress(AdaptorError):
                cause = f"it failed: {error}" if isinstance(error, Exception) else "it was interrupted"
                self.loop.stop(cause, time.time())
                self._commit()
