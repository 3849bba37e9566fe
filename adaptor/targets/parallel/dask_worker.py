"""What runs inside a Dask worker. Dask cannot stop a thread, so a job runs in a process here too."""

from __future__ import annotations

import asyncio
import threading
import time
from dataclasses import dataclass

from distributed import get_worker
from distributed.core import Status

from adaptor.targets.parallel.job import Job, JobReport
from adaptor.targets.parallel.process_pool import ProcessPool

IDLE_SECONDS = 30.0
"""A run that was killed cannot close its pool, so a pool is closed when it has had no job for this long."""


@dataclass(slots=True)
class _RunPool:
    pool: ProcessPool
    last_job: float


_pools: dict[str, _RunPool] = {}
_lock = threading.Lock()


def run_job(run: str, pickled_evaluator: bytes, job: Job) -> JobReport:
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())

    def is_cancelled() -> bool:
        # The scheduler cancels a task when its future is released, and when its client is gone.
        return task is None or task.state == "cancelled" or worker.status in (Status.closing, Status.closed)

    with _lock:
        if run not in _pools:
            _pools[run] = _RunPool(ProcessPool(pickled_evaluator), time.monotonic())
            threading.Thread(target=_close_when_idle, args=(run,), daemon=True).start()
        entry = _pools[run]
        entry.last_job = time.monotonic()
    return entry.pool.run(job, is_cancelled)


async def close_pool(run: str) -> None:
    with _lock:
        entry = _pools.pop(run, None)
    if entry:
        await asyncio.to_thread(entry.pool.close)


def _close_when_idle(run: str) -> None:
    while True:
        time.sleep(1)
        with _lock:
            if (entry := _pools.get(run)) is None:
                return
            if entry.pool.busy:
                entry.last_job = time.monotonic()
            elif time.monotonic() - entry.last_job > IDLE_SECONDS:
                del _pools[run]
                break
    entry.pool.close()
