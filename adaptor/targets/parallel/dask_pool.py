"""Jobs on a Dask cluster."""

from __future__ import annotations

import logging
import threading
import time
from collections import Counter
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any
from uuid import uuid4

from distributed import Client, KilledWorker

from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.targets.parallel import dask_worker
from adaptor.targets.parallel.job import Crash, Job, JobReport
from adaptor.targets.parallel.pool import CANCEL_CHECK_SECONDS, IsCancelled, WorkerPool

TIMEOUT_SECONDS = 5
FETCH_SECONDS = 30
CHECK_SECONDS = 1.0
MAX_WORKER_DEATHS = 3
"""Dask's default. Dask counts the deaths itself, unless the cluster had no workers between them."""
WORKERS_DIED = Crash("one Dask worker after another died while running it")


class DaskPool(WorkerPool):
    def __init__(self, address: str, pickled_evaluator: bytes) -> None:
        self.location = f"the Dask cluster at {address}"
        self._address, self._pickled_evaluator, self._run_id = address, pickled_evaluator, uuid4().hex
        self._client: Any = None
        self._next_check = 0.0
        self._has_workers = True
        self._deaths: Counter[str] = Counter()

    def open(self) -> int:
        try:
            return self._threads()
        except UnavailableError as error:
            raise UnavailableError(f"{error} Check parallel.dask.") from None

    def check(self) -> None:
        if time.monotonic() >= self._next_check:
            self._has_workers = self._threads() > 0
            if not self._has_workers:
                raise UnavailableError(f"The Dask cluster at {self._address} has no workers.")
            self._next_check = time.monotonic() + CHECK_SECONDS

    def run(self, job: Job, is_cancelled: IsCancelled) -> JobReport:
        tag, client = job.arm(0).tag, self._client
        if self._deaths[tag] > MAX_WORKER_DEATHS:
            del self._deaths[tag]
            return JobReport(crash=WORKERS_DIED)
        try:
            report = self._await(client, job, is_cancelled)
        except KilledWorker:
            report = JobReport(crash=WORKERS_DIED)
        except AdaptorError:
            raise
        except Exception as error:
            if client and client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise AdaptorError(
                    f"A job cannot run on {self.location}: {type(error).__name__}: {error}. "
                    "Its scheduler and its workers need the same adaptor and Python as this machine."
                ) from None
            # The cluster lost the job. The ParallelRunner submits it again once the cluster answers.
            self._next_check = 0.0
            return JobReport()
        if report:
            self._deaths.pop(tag, None)
        elif not self._has_workers:
            self._deaths[tag] += 1
        return report or JobReport()

    def close(self) -> None:
        if self._client and self._client.status == "running":
            # If this fails, the workers still end the jobs of a client that has gone.
            with suppress(Exception):
                self._client.run(
                    dask_worker.close_pool, self._run_id, on_error="ignore", callback_timeout=TIMEOUT_SECONDS
                )
        self._disconnect()

    def _await(self, client: Any, job: Job, is_cancelled: IsCancelled) -> JobReport | None:
        """Returns None if the job is cancelled. One future gives one report, however often Dask reruns the job."""
        key = f"adaptor-{uuid4().hex}"
        future = client.submit(dask_worker.run_job, self._run_id, self._pickled_evaluator, job, key=key)
        try:
            ended = threading.Event()
            future.add_done_callback(lambda _: ended.set())
            while True:
                if ended.wait(CANCEL_CHECK_SECONDS) and future.done():
                    with suppress(TimeoutError):
                        report: JobReport = future.result(FETCH_SECONDS)
                        return report
                elif ended.is_set():
                    # The result died with its worker, and is being computed again.
                    time.sleep(CANCEL_CHECK_SECONDS)
                if is_cancelled():
                    return None
        finally:
            future.release()

    def _threads(self) -> int:
        try:
            if self._client is None or self._client.status != "running":
                self._disconnect()
                self._client = Client(self._address, timeout=TIMEOUT_SECONDS, set_as_default=False, name="adaptor")
            return sum(self._client.nthreads(callback_timeout=TIMEOUT_SECONDS).values())
        except (TypeError, ValueError) as error:
            raise InputError(f"parallel.dask: cannot connect to {self._address}: {error}") from None
        except Exception:
            self._disconnect()
            raise UnavailableError(f"No Dask scheduler answers at {self._address}.") from None

    def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            # A client logs a traceback if it is closed while it tries to reconnect.
            log = logging.getLogger("distributed.client")
            log.addFilter(_has_no_traceback)
            with suppress(Exception):
                client.close(timeout=TIMEOUT_SECONDS)
            log.removeFilter(_has_no_traceback)


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info
