"""A test bed as a target: each open trial has at most one job in flight, sized by what the loop can take."""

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
from adaptor.targets.parallel.pool import LocalPool, WorkerPool

STOP_SECONDS = 5.0
SURVEY_SECONDS = 20.0

logger = logging.getLogger("adaptor")


@dataclass(slots=True)
class _Flight:
    job: Job
    reserved: int
    """Its part of the events that the loop can take."""
    report: Future[JobReport]
    unwanted: threading.Event


class ParallelRunner(SelfApplyingSource):
    def __init__(self, study: Study, work: Evaluator) -> None:
        self._work, self._seed, self._workers = work, study.seed, study.parallel.workers
        self._pool = _pool_for(study.parallel.dask, pickle.dumps(work))
        self._wanted: dict[str, Directive] = {}
        """What each trial alone would be told, by a tag that changes with its step."""
        self._flights: dict[str, _Flight] = {}
        self._events = Events()
        self._failures: deque[MeasurementFailure] = deque()
        self._error: BaseException | None = None
        """It ends the run, once all that was measured has been delivered."""
        self._run: int | None = None
        self._ordered: Counter[str] = Counter()
        self._away = False

    def probe(self, baseline: Configuration) -> ProbeResult:
        threads = self._pool.open()
        self._pool.check()
        give_up = time.monotonic() + SURVEY_SECONDS
        report = self._pool.run(Job(Directive(Arm(baseline, "")), 0, 0), lambda: time.monotonic() > give_up)
        if complaint := f"A worker cannot start: {report.crash.reason}." if report.crash else report.unfit:
            raise self._unfit(complaint)
        width = f"It runs {counted(self._workers or threads, 'trial')} at a time on {self._pool.place}."
        busy = ["No worker was free to look at the work."] if time.monotonic() > give_up else []
        return ProbeResult([*self._work.findings(baseline), width, *busy])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        threads = self._pool.open()
        self.concurrency = self._workers or threads or 1
        if not (self._workers or threads):
            logger.warning("The cluster has no workers yet, so trials will run one at a time. Set parallel.workers.")

    def after_apply(self, directive: Directive) -> None:
        self.directive = directive
        # The journal has grown since any earlier run began, so this tells the runs' seeds apart.
        self._run = directive.revision if self._run is None else self._run
        self._wanted = {split.candidate.tag: Directive(directive.baseline, split) for split in directive.splits}
        self._wanted = self._wanted or {directive.baseline.tag: directive}
        self._stop([key for key in self._flights if key not in self._wanted])

    def poll(self, demand: EventDemand) -> Events | MeasurementFailure:
        self._collect()
        # Until the loop has seen all that has arrived, its demand is out of date.
        if not (len(self._events) or self._failures or self._error) and self._may_order():
            self._order(demand)
            wait([flight.report for flight in self._flights.values()], POLL_SECONDS, FIRST_COMPLETED)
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
            self._stop(list(self._flights))
        finally:
            self._pool.close()

    def _may_order(self) -> bool:
        """Not in the poll that ends an outage: the loop still asks for the baseline then, and is about to stop."""
        was_away, self._away = self._away, False
        try:
            self._pool.check()
        except UnavailableError:
            self._away = True
            raise
        return not was_away

    def _order(self, demand: EventDemand) -> None:
        fewest, most = self._work.job_sizes
        for (key, directive), own in zip(self._wanted.items(), (demand, *demand.beside), strict=False):
            room = demand.total - sum(flight.reserved for flight in self._flights.values())
            if key in self._flights or room <= 0:
                continue
            reserved = min(max(demand.total // len(self._wanted), 1), room, most)
            self._ordered[key] += 1
            seed = seed_of(self._seed, self._run or 0, key, self._ordered[key])
            job = Job(directive, seed, max(reserved, fewest), (own.control, own.candidate), own.missing)
            unwanted = threading.Event()
            report = in_background(self._pool.run, job, unwanted.is_set)
            self._flights[key] = _Flight(job, reserved, report, unwanted)

    def _collect(self) -> None:
        for key in [key for key, flight in self._flights.items() if flight.report.done()]:
            flight = self._flights.pop(key)
            if error := flight.report.exception():
                self._error = error
                continue
            report = flight.report.result()
            self._error = self._unfit(report.unfit) if report.unfit else self._error
            self._events.tags += [tag for tag, _ in report.measurements]
            self._events.bodies += [body for _, body in report.measurements]
            if crash := report.crash:
                arm = self._work.blamed(flight.job, len(report.measurements))
                self._failures.append(MeasurementFailure(arm.tag, crash.reason, crash.stderr))

    def _stop(self, keys: list[str]) -> None:
        """What these jobs had measured is still collected, unless they do not even answer."""
        for key in keys:
            self._flights[key].unwanted.set()
        wait([self._flights[key].report for key in keys], STOP_SECONDS)
        for key in keys:
            if not self._flights[key].report.done():
                del self._flights[key]

    def _unfit(self, complaint: str) -> InputError:
        return InputError(f"On {self._pool.place}: {complaint}")


def _pool_for(address: str | None, packed_work: bytes) -> WorkerPool:
    if address is None:
        if os.name != "posix":
            raise InputError("Worker processes need Linux or macOS. On Windows, run adaptor under WSL.")
        return LocalPool(packed_work)
    try:
        from adaptor.targets.parallel.dask_pool import DaskPool
    except ModuleNotFoundError:
        raise MissingExtraError("parallel.dask", "dask") from None
    return DaskPool(address, packed_work)
