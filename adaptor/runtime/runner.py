"""Stepping a run: the runner does the loop's I/O.

Each step applies the loop's directive, polls the target or lets the loop plan, passes on operators' actions, and then
stores a checkpoint. A directive is sent only after the journal entries that led to it are stored.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from signal import Signals

from adaptor.core.directive import Directive, Split
from adaptor.core.events import Events, MeasurementFailure, TraceExhausted
from adaptor.core.formatting import RESEND_ADVICE, describe
from adaptor.errors import AdaptorError, ClaimLostError, UnavailableError
from adaptor.loop.machine import Loop
from adaptor.operations.hooks import Hooks
from adaptor.runtime.action_inbox import ActionInbox
from adaptor.runtime.background_planner import BackgroundPlanner, PlanInterruptedError
from adaptor.runtime.retention import Retention
from adaptor.runtime.run_start import start_run
from adaptor.runtime.run_warnings import RunWarnings
from adaptor.runtime.signals import deferred_signals
from adaptor.runtime.supervisor import Supervisor
from adaptor.stores.base import Checkpoint, Store
from adaptor.stores.journal import read_entries, restored_loop
from adaptor.study import Study
from adaptor.targets.apply.execution import command_observer
from adaptor.targets.apply.guard import RestoreError
from adaptor.targets.base import POLL_SECONDS, Target

Watcher = Callable[[Loop], None]

RETRY_SECONDS = 1.0
PROGRESS_SECONDS = 0.5
RESTORE_TIMEOUT_SECONDS = 20.0

logger = logging.getLogger("adaptor")


class Runner:
    def __init__(
        self, study: Study, target: Target, store: Store, watcher: Watcher, hooks: Hooks, calls_function: bool
    ) -> None:
        self._study, self._target, self._store, self._watcher = study, target, store, watcher
        self._hooks, self._calls_function = hooks, calls_function
        self._signals: list[Signals] = []
        self._sent: Directive | None = None
        self._exposed: Split | None = None
        """A trial or a holdback that the system may still be running."""
        self._fallback: Directive | None = None
        """The baseline directive according to the stored journal."""
        self._is_stored = True
        """Whether the store has every event and entry that the loop has."""
        self._deadline = math.inf
        self._inbox = ActionInbox(store, study.name)
        self._retention = Retention(study, store)
        self._last_progress = (0, 0.0)
        """The position and the time of the last stored progress."""
        entries = list(read_entries(store, study.name))
        hooks.count_earlier(entries)
        self._planner = BackgroundPlanner(lambda: self._inbox.has_pending(self.loop))
        self.loop: Loop = restored_loop(store, study.name, entries, self._planner.strategy_for)

    def prepare(self, again: bool) -> None:
        """Opens a round if one is due, and starts the target where the last run ended."""
        loop = self.loop
        start_run(self._study, loop, self._target, self._store, again)
        self._warnings = RunWarnings(self._study, loop, self._calls_function)
        self._deadline = loop.state.run.at.time + (self._study.limits.seconds or math.inf)
        self._inbox.deliver(loop)
        loop.hold(self._inbox.outage or self._target.source.behind, time.time())
        self._commit()
        # The first deletion may have to prepare the store, which must not happen while a trial is in force.
        self._retention.step(loop.state)

    @contextmanager
    def supervised(self) -> Iterator[None]:
        """Keeps a supervisor process, which restores the baseline if this one dies. Call `prepare` first."""
        supervisor = Supervisor(self._study, self.loop.state.run.at.time)
        token, was_cut_short = command_observer.set(supervisor.observe_command), False
        try:
            yield
        except KeyboardInterrupt:
            # A second Ctrl-C does not wait for the restore.
            was_cut_short = self._sent != self._fallback
            raise
        finally:
            command_observer.reset(token)
            supervisor.close(must_restore=was_cut_short)

    def drive(self) -> None:
        """Steps until the loop stops, and restores the baseline, also after an error. Call `prepare` first."""
        with deferred_signals() as self._signals:
            try:
                while self.loop.running:
                    self._step()
                self._restore_baseline()
                self._planner.finish()
                self._retention.delete_until(lambda: bool(self._signals), self.loop.state)
            except ClaimLostError:
                self._exposed = None
                raise
            except BaseException as error:
                if self.loop.running or not self._is_stored:
                    self._send_fallback()
                    self._record_failure(error)
                    if isinstance(error, RestoreError) and self._sent == self._fallback:
                        raise AdaptorError(f"{error} A last attempt then succeeded: it has the baseline.") from None
                raise
            finally:
                if split := self._exposed:
                    kind = "holdback" if split.is_holdback else "trial"
                    for arm in [split.control] if split.is_holdback else [lane.candidate for lane in split.lanes]:
                        logger.warning("The %s of %s could not be withdrawn.", kind, describe(arm.configuration))

    def _step(self) -> None:
        loop, target = self.loop, self._target
        self._hooks.before_step(loop, target)
        delivery, outage = (target.drain(), None) if self._signals else self._exchange()
        self._is_stored = False
        if delivery is None:
            with suppress(PlanInterruptedError):
                loop.plan(time.time())
        events = delivery if isinstance(delivery, Events) else target.drain()
        rejections = loop.observe(events, time.time()) if len(events) else []
        if isinstance(delivery, MeasurementFailure):
            self._warnings.log_traceback(delivery)
            loop.fail(delivery, time.time())
        elif isinstance(delivery, TraceExhausted):
            loop.trace_exhausted(delivery, time.time())
        self._hooks.after_step(loop)
        for note in target.notes():
            loop.note(note)
        self._inbox.deliver(loop)
        if self._signals:
            loop.stop(f"it was stopped by {self._signals[0].name}", time.time())
        if loop.running:
            loop.hold(outage or self._inbox.outage or target.source.behind, time.time())
            loop.tick(time.time())
        self._warnings.add(events)
        if delivery is None or not loop.running:
            self._warnings.warn_of_idle_guardrails()
        self._commit(events, rejections)

    def _exchange(self) -> tuple[Events | MeasurementFailure | TraceExhausted | None, str | None]:
        """Sends the directive, and returns the poll's result (None if the loop must plan) and any outage's cause."""
        try:
            self._deliver()
            self._watcher(self.loop)
            self._retention.step(self.loop.state)
            if self.loop.wants_plan:
                return None, None
            demand = self.loop.demand
            if demand.total or self._target.source.is_passive:
                return self._target.poll(demand), None
            time.sleep(POLL_SECONDS)
            return Events(), None
        except UnavailableError as error:
            self._sent = None
            self._watcher(self.loop)
            time.sleep(RETRY_SECONDS if self.loop.state.held else 0)
            return Events(), str(error)

    def _commit(self, events: Events | None = None, rejections: Sequence[str | None] = ()) -> None:
        """Stores the events and the new journal entries. The directive that follows from them is sent only later."""
        loop, events = self.loop, events or Events()
        self._is_stored = False
        drained = loop.drain()
        entries = [entry.model_dump_json() for entry in drained]
        outage = None
        progress = self._progress()
        if entries or len(events) or progress:
            first_event, first_entry = loop.position - len(events), loop.state.entries - len(entries)
            resume_state = self._target.source.cursor, loop.state.sources, progress
            outage = self._append(
                Checkpoint(time.time(), first_event, events, rejections, first_entry, entries, *resume_state)
            )
        self._is_stored = True
        if entries:
            self._fallback = loop.baseline_directive
            self._hooks.after_store(drained, loop.state)
        if outage and loop.running:
            loop.hold(outage, time.time())
            self._commit()

    def _progress(self) -> str:
        position, now = self.loop.position, time.monotonic()
        if position == self._last_progress[0] or (
            self.loop.running and now - self._last_progress[1] < PROGRESS_SECONDS
        ):
            return ""
        self._last_progress = position, now
        return self.loop.progress.model_dump_json()

    def _append(self, checkpoint: Checkpoint) -> str | None:
        """Retries, on the baseline and without reading, until the store is back. Returns the outage's cause, if any."""
        outage = None
        while True:
            try:
                self._store.append(self._study.name, checkpoint)
                return outage
            except UnavailableError as error:
                if self._fallback is None or self._signals or time.time() > self._deadline:
                    raise
                self._send_fallback()
                if outage is None:
                    logger.warning("%s No trial runs until it is back.", error)
                outage = str(error)
                self._hooks.wait_for_store(outage)
                time.sleep(RETRY_SECONDS)

    def _deliver(self) -> None:
        """Sends the loop's directive, and tells the loop whether it arrived."""
        try:
            self._send(self.loop.directive)
        except AdaptorError as error:
            self.loop.sent(str(error), time.time())
            raise
        self.loop.sent(None, time.time())

    def _send(self, directive: Directive) -> None:
        if directive != self._sent:
            self._sent = None
            self._exposed = directive.split or self._exposed
            with self._hooks.applying(self.loop):
                self._target.apply(directive)
            self._sent, self._exposed = directive, directive.split

    def _send_fallback(self) -> None:
        if self._fallback:
            with suppress(AdaptorError):
                self._send(self._fallback)

    def _restore_baseline(self) -> None:
        """Sends the final directive, with retries. The run fails if the system cannot be given its baseline."""
        deadline = time.monotonic() + RESTORE_TIMEOUT_SECONDS
        while True:
            try:
                self._deliver()
                break
            except UnavailableError as error:
                if self._signals or time.monotonic() > deadline:
                    raise AdaptorError(f"The baseline could not be put in force: {error} {RESEND_ADVICE}") from None
                time.sleep(RETRY_SECONDS)
            finally:
                with suppress(UnavailableError):
                    self._commit()
        self._watcher(self.loop)

    def _record_failure(self, error: BaseException) -> None:
        # An entry must not count events that were never stored. Without one, the next run resumes as after a kill.
        if self._is_stored:
            self._deadline = 0
            with suppress(AdaptorError):
                cause = f"it failed: {error}" if isinstance(error, Exception) else "it was interrupted"
                if isinstance(error, RestoreError) and error.failure:
                    self.loop.fail(error.failure, time.time())
                self.loop.stop(cause, time.time())
                send_error = None if self._sent == self._fallback else "The run failed, and could not send it."
                self.loop.sent(send_error, time.time())
                self._commit()
