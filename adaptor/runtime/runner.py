"""Running a study: the runner does the loop's I/O.

Each step applies the loop's directive, polls the target or lets the loop plan, passes on operators' actions, and then
stores a checkpoint. A directive is sent only after the journal entries that led to it are stored.
"""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from signal import Signals

from adaptor.core.directive import Directive, Split
from adaptor.core.events import Events, MeasurementFailure, TraceExhausted
from adaptor.core.formatting import AGAIN_FLAG, RESEND_ADVICE, describe
from adaptor.errors import AdaptorError, ClaimLostError, InputError, UnavailableError
from adaptor.loop.machine import Loop
from adaptor.loop.monitor.idle_guardrails import IdleGuardrails
from adaptor.loop.plan.rounds import changes_source, needs_round
from adaptor.operations.hooks import Hooks, open_hooks
from adaptor.queries.prior_knowledge import gather_knowledge
from adaptor.queries.result import Result, result_of
from adaptor.runtime.action_inbox import ActionInbox
from adaptor.runtime.background_planner import BackgroundPlanner, PlanInterruptedError
from adaptor.runtime.control import claim_after_restore
from adaptor.runtime.signals import deferred_signals
from adaptor.runtime.supervisor import Supervisor
from adaptor.runtime.whole_system import without_split
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint, Store
from adaptor.stores.journal import read_entries, restored_loop
from adaptor.study import Study
from adaptor.study.target import capabilities_of
from adaptor.targets import open_function, open_target
from adaptor.targets.apply.execution import command_observer
from adaptor.targets.apply.function import Apply
from adaptor.targets.apply.guard import RestoreError
from adaptor.targets.base import POLL_SECONDS, Target
from adaptor.targets.function.return_check import example_event
from adaptor.targets.function.target import Measure

Watcher = Callable[[Loop], None]

RETRY_SECONDS = 1.0
PROGRESS_SECONDS = 0.5
RESTORE_TIMEOUT_SECONDS = 20.0

logger = logging.getLogger("adaptor")


def run_watched(
    study: Study, system: Measure | None, again: bool, watcher: Watcher, apply: Apply | None = None
) -> Result:
    """Does the work of `adaptor.run`, and calls `watcher` with the loop at each step."""
    if system is not None and not callable(system):
        raise InputError("system must be a function that takes a configuration and returns an event.")
    if apply is not None:
        study = _with_one_system(study, apply)
    with ExitStack() as stack:
        hooks = stack.enter_context(open_hooks(study))
        target = stack.enter_context(
            closing(open_function(study, system, apply) if system else open_target(study, apply))
        )
        store = stack.enter_context(closing(open_store(study)))
        supervised = _needs_supervisor(study, target)
        if target.actuator.keeps_directive and study.store.type == "memory":
            raise InputError(
                'store.type: "memory" ends with this process, but the system keeps its configuration, so nothing '
                "could restore or roll back its baseline. Remove the key to store the study in a file."
            )
        stack.enter_context(claim_after_restore(store, study.name) if supervised else store.claim(study.name))
        runner = Runner(study, target, store, watcher, hooks, calls_function=system is not None)
        runner.prepare(again)
        state = runner.loop.state
        had_verdict, trials = [each for each in state.searches if each.verdict], len(state.trials)
        with runner.supervised() if supervised else nullcontext():
            runner.drive()
        result = result_of(state, runner.loop.since_last_entry)
        if system and result.failure:
            advice = f" The function must return a dictionary such as {example_event(study, '1.5')}."
            logger.error("%s%s", result.failure, advice if runner.loop.rejected else "")
        if len(state.trials) == trials and state.current_search in had_verdict and not study.watch:
            logger.warning(
                "The study '%s' already has its verdict, so nothing was tried. This is the stored result. "
                "For a new search, use %s.",
                study.name,
                AGAIN_FLAG,
            )
        return result


def _with_one_system(study: Study, apply: object) -> Study:
    """The study as it runs with `apply=`, which changes the whole system at once."""
    if not callable(apply):
        raise InputError("apply must be a function that takes a configuration, and returns once the system has it.")
    if study.parallel.workers or study.parallel.dask:
        raise InputError("parallel: apply= changes one system, so trials cannot run side by side. Remove the table.")
    cause = "apply= changes the whole system at once, and cannot split its traffic."
    if study.rollout.splits_traffic and "steps" in study.rollout.model_fields_set:
        raise InputError(f"rollout.steps: {cause} Remove the key, or use steps = [1.0].")
    return without_split(study, f"{cause} Remove the key.")


def _needs_supervisor(study: Study, target: Target) -> bool:
    """Whether a killed run would leave its candidate in force. Where clients split the traffic, a trial expires."""
    actuator = capabilities_of({"apply": study.apply} if study.apply else {"target": study.target})
    return target.actuator.keeps_directive and not actuator.splits_traffic and os.name == "posix"


class Runner:
    def __init__(
        self, study: Study, target: Target, store: Store, watcher: Watcher, hooks: Hooks, calls_function: bool
    ) -> None:
        self._study, self._target, self._store, self._watcher = study, target, store, watcher
        self._hooks, self._calls_function = hooks, calls_function
        self._tracebacks: set[str] = set()
        self._idle_guardrails = IdleGuardrails(study)
        self._warned: set[str] = set()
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
        self._last_progress = (0, 0.0)
        """The position and the time of the last stored progress."""
        entries = list(read_entries(store, study.name))
        hooks.count_earlier(entries)
        self._planner = BackgroundPlanner(lambda: self._inbox.has_pending(self.loop))
        self.loop: Loop = restored_loop(store, study.name, entries, self._planner.strategy_for)

    def prepare(self, again: bool) -> None:
        """Opens a round if one is due, and starts the target where the last run ended."""
        study, loop = self._study, self.loop
        recorded_spaces, cursor = self._target.source.recorded_spaces, self._store.cursor(study.name)
        if needs_round(loop.state, study, again or changes_source(loop.state, recorded_spaces)):
            loop.open_round(study, *gather_knowledge(study, self._store), recorded_spaces, time.time())
            cursor = {} if recorded_spaces else cursor
            for caution in study.cautions:
                logger.warning("%s", caution)
        ends = (ended for search in loop.state.searches for _, ended in search.ended)
        readings = (each for ended in ends for each in ended.readings if each.candidate.mean or each.control.mean)
        rates = {each.label for each in study.guardrails if each.statistic == "rate"}
        self._idle_guardrails = IdleGuardrails(study, fired=rates & {each.label for each in readings})
        if study.reads_seconds:
            self._target.time_events()
        self._target.start(loop.state.identity, loop.position, cursor)
        if not again and (found := self._target.actuator.other_owner()):
            raise InputError(
                f"{found}, from a study '{study.name}' in another store. Run it with that store (the default one is "
                f"in the working folder), or stop that run and take over with {AGAIN_FLAG}."
            )
        limits = study.limits.model_copy(
            update={"silence": study.limits.silence or self._target.source.no_data_timeout}
        )
        self._deadline = time.time() + (limits.seconds or math.inf)
        # A search that is under way keeps the default that it began with.
        candidates = study.max_candidates(by_default=loop.state.study.allocates_events)
        workers = self._target.source.concurrency
        loop.start(limits, study.watch, time.time(), workers, study.search.deadline, candidates)
        self._inbox.deliver(loop)
        loop.hold(self._inbox.outage or self._target.source.behind, time.time())
        self._commit()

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
            self._log_traceback(delivery)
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
        self._idle_guardrails.add(events)
        if delivery is None or not loop.running:
            self._warn_of_idle_guardrails()
        self._commit(events, rejections)

    def _log_traceback(self, failure: MeasurementFailure) -> None:
        """Logs each distinct traceback once, since a sweep may raise the same error thousands of times."""
        if self._calls_function and failure.stderr:
            frames = failure.stderr.strip().rpartition("\n")[0]
            if frames not in self._tracebacks:
                self._tracebacks.add(frames)
                source = self.loop.state.sources.get(failure.tag)
                under = f" under {describe(source.configuration)}" if source else ""
                logger.error("The function failed%s:\n%s", under, failure.stderr.rstrip())

    def _warn_of_idle_guardrails(self) -> None:
        """A certain mistake, such as a misspelt metric, is reported between trials; a suspicion, after the search."""
        search = self.loop.state.current_search
        for label, warning in self._idle_guardrails.warnings(certain=not (search.verdict or search.awaiting)).items():
            if label not in self._warned and self.loop.position > self.loop.state.run.at.position + 1:
                self._warned.add(label)
                self.loop.note_once(warning)
                logger.warning("%s", warning)

    def _exchange(self) -> tuple[Events | MeasurementFailure | TraceExhausted | None, str | None]:
        """Sends the directive, and returns the poll's result (None if the loop must plan) and any outage's cause."""
        try:
            self._deliver()
            self._watcher(self.loop)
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
