"""A test bed as an event source. Each open trial has at most one running job, sized by the loop's demand."""

from __future__ import annotations

import logging
import os
import pickle
import threading
import time
from collections import Counter, deque
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm, Directive
from adaptor.core.events import Cursor, EventDemand, Events, MeasurementFailure
from adaptor.core.formatting import counted
from adaptor.core.threads import in_background
from adaptor.errors import InputError, MissingExtraError, UnavailableError
from adaptor.study import Study
from adaptor.targets.base import POLL_SECONDS, ProbeResult, SelfApplyingSource
from adaptor.targets.parallel.job import Evaluator, Job, JobReport, seed_of
from adaptor.targets.parallel.pool import WorkerPool
from adaptor.targets.parallel.process_pool import ProcessPool

CANCEL_TIMEOUT_SECONDS = 5.0
PROBE_SECONDS = 20.0

logger = logging.getLogger("adaptor")


@dataclass(slots=True)
class _RunningJob:
    job: Job
    reserved: int
    """The job's share of the loop's demand, in events."""
    report: Future[JobReport]
    cancelled: threading.Event


class ParallelRunner(SelfApplyingSource):
    def __init__(self, study: Study, evaluator: Evaluator) -> None:
        self._evaluator, self._seed, self._workers = evaluator, study.seed, study.parallel.workers
        self._pool = _pool_for(study.parallel.dask, pickle.dumps(evaluator))
        self._trials: dict[str, Directive] = {}
        """A directive for each open trial alone, by a tag that changes with the trial's rollout step."""
        self._running: dict[str, _RunningJob] = {}
        self._events = Events()
        self._failures: deque[MeasurementFailure] = deque()
        self._error: BaseException | None = None
        """It is raised, and ends the run, once every measured event has been delivered."""
        self._run_id: int | None = None
        self._submitted: Counter[str] = Counter()
        self._unavailable = False

    def probe(self, baseline: Configuration) -> ProbeResult:
        threads = self._pool.open()
        self._pool.check()
        deadline = time.monotonic() + PROBE_SECONDS
        report = self._pool.run(Job(Directive(Arm(baseline, "")), 0, 0), lambda: time.monotonic() > deadline)
        if cause := f"A worker cannot start: {report.crash.reason}." if report.crash else report.setup_error:
            raise self._setup_error(cause)
        concurrency = f"It runs {counted(self._workers or threads, 'trial')} at a time on {self._pool.location}."
        busy = ["No worker was free to check that a job can start."] if time.monotonic() > deadline else []
        return ProbeResult([*self._evaluator.findings(baseline), concurrency, *busy])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        threads = self._pool.open()
        self.concurrency = self._workers or threads or 1
        if not (self._workers or threads):
            logger.warning("The cluster has no workers yet, so trials will run one at a time. Set parallel.workers.")

    def before_apply(self, directive: Directive) -> None:
        # A job must not go on measuring while an actuator changes the system under it.
        kept = [split.candidate.tag for split in directive.splits] or [directive.baseline.tag]
        self._cancel([key for key in self._running if key not in kept])

    def after_apply(self, directive: Directive) -> None:
        self.directive = directive
        # The journal has grown since any earlier run began, so its length gives each run different seeds.
        self._run_id = directive.revision if self._run_id is None else self._run_id
        self._trials = {split.candidate.tag: Directive(directive.baseline, split) for split in directive.splits}
        self._trials = self._trials or {directive.baseline.tag: directive}

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure:
        self._collect()
        # Until the loop has seen all that has arrived, its demand is out of date.
        if not (len(self._events) or self._failures or self._error) and self._may_submit():
            self._submit(demand)
            wait([running.report for running in self._running.values()], POLL_SECONDS, FIRST_COMPLETED)
            self._collect()
        if self._failures and not len(self._events):
            return self._failures.popleft()
        if self._error and not len(self._events):
            raise self._error
        events, self._events = self._events, Events()
        return events

    def drain(self) -> Events:
        self._collect()
        events, self._events = self._events, Events()
        return events

    def close(self) -> None:
        try:
            self._cancel(list(self._running))
        finally:
            self._pool.close()

    def _may_submit(self) -> bool:
        """False in the poll that ends an outage, since the loop's demand for the baseline is then about to lapse."""
        was_unavailable, self._unavailable = self._unavailable, False
        try:
            self._pool.check()
        except UnavailableError:
            self._unavailable = True
            raise
        return not was_unavailable

    def _submit(self, demand: EventDemand) -> None:
        min_events, max_events = self._evaluator.job_sizes
        for (key, directive), own in zip(self._trials.items(), (demand, *demand.beside), strict=False):
            room = demand.total - sum(running.reserved for running in self._running.values())
            if key in self._running or room <= 0:
                continue
            reserved = min(max(demand.total // len(self._trials), 1), room, max_events)
            self._submitted[key] += 1
            seed = seed_of(self._seed, self._run_id or 0, key, self._submitted[key])
            job = Job(directive, seed, max(reserved, min_events), (own.control, own.candidate), own.missing)
            cancelled = threading.Event()
            report = in_background(self._pool.run, job, cancelled.is_set)
            self._running[key] = _RunningJob(job, reserved, report, cancelled)

    def _collect(self) -> None:
        for key in [key for key, running in self._running.items() if running.report.done()]:
            running = self._running.pop(key)
            if error := running.report.exception():
                self._error = error
                continue
            report = running.report.result()
            self._error = self._setup_error(report.setup_error) if report.setup_error else self._error
            self._events.tags += [tag for tag, _ in report.measurements]
            self._events.bodies += [body for _, body in report.measurements]
            if crash := report.crash:
                arm = self._evaluator.arm_at_fault(running.job, len(report.measurements))
                self._failures.append(MeasurementFailure(arm.tag, crash.reason, crash.stderr))

    def _cancel(self, keys: list[str]) -> None:
        """The jobs' events so far are still collected, except from a job that does not end within the time-out."""
        for key in keys:
            self._running[key].cancelled.set()
        wait([self._running[key].report for key in keys], CANCEL_TIMEOUT_SECONDS)
        for key in keys:
            if not self._running[key].report.done():
                del self._running[key]

    def _setup_error(self, cause: str) -> InputError:
        return InputError(f"On {self._pool.location}: {cause}")


def _pool_for(address: str | None, pickled_evaluator: bytes) -> WorkerPool:
    if address is None:
        if os.name != "posix":
            raise InputError("Worker processes need Linux or macOS. On Windows, run adaptor under WSL.")
        return ProcessPool(pickled_evaluator)
    try:
        from adaptor.targets.parallel.dask_pool import DaskPool
    except ModuleNotFoundError:
        raise MissingExtraError("parallel.dask", "dask") from None
    return DaskPool(address, pickled_evaluator)
