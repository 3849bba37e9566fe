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
"""A run that was killed cannot dismiss its workers, so they go when they have had no job for this long."""


@dataclass(slots=True)
class _Tenant:
    crew: ProcessPool
    last_job: float


_tenants: dict[str, _Tenant] = {}
_lock = threading.Lock()


def run_job(run: str, packed_work: bytes, job: Job) -> JobReport:
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())

    def unwanted() -> bool:
        # The scheduler cancels a task when its future is released, and when its client is gone.
        return task is None or task.state == "cancelled" or worker.status in (Status.closing, Status.closed)

    with _lock:
        if run not in _tenants:
            _tenants[run] = _Tenant(ProcessPool(packed_work), time.monotonic())
            threading.Thread(target=_leave_when_idle, args=(run,), daemon=True).start()
        tenant = _tenants[run]
        tenant.last_job = time.monotonic()
    return tenant.crew.run(job, unwanted)


async def leave(run: str) -> None:
    with _lock:
        tenant = _tenants.pop(run, None)
    if tenant:
        await asyncio.to_thread(tenant.crew.close)


def _leave_when_idle(run: str) -> None:
    while True:
        time.sleep(1)
        with _lock:
            if (tenant := _tenants.get(run)) is None:
                return
            if tenant.crew.busy:
                tenant.last_job = time.monotonic()
            elif time.monotonic() - tenant.last_job > IDLE_SECONDS:
                del _tenants[run]
                break
    tenant.crew.close()
