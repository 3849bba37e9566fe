"""The worker processes on one machine, as seen from the process that starts them."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import IO, Any, cast

from adaptor.errors import AdaptorError
from adaptor.targets.parallel.job import Crash, Job, JobReport
from adaptor.targets.parallel.pool import CANCEL_CHECK_SECONDS, IsCancelled, WorkerPool
from adaptor.targets.parallel.processes import KILL_TIMEOUT_SECONDS, describe_exit, kill_session
from adaptor.targets.parallel.supervisor import SIGNAL_OFFSET
from adaptor.targets.parallel.tail import Tail
from adaptor.targets.secrets import STDERR_READ_BYTES, Secrets

EXIT_SECONDS = 1.0
# Not through multiprocessing, which forbids children in a daemon process such as a Dask worker.
_START_CODE = (
    "import sys; _, channel, owner, *sys.path = sys.argv; del sys.argv[1:]; "
    "from adaptor.targets.parallel.supervisor import main; main(int(channel), int(owner))"
)


class ProcessPool(WorkerPool):
    """Each job has a worker to itself, so that a crash or a kill affects only one trial. It is thread-safe."""

    def __init__(self, pickled_evaluator: bytes) -> None:
        self._pickled_evaluator = pickled_evaluator
        self._idle: list[_Worker] = []
        self._busy = 0
        self._closed = False
        self._condition = threading.Condition()

    @property
    def busy(self) -> bool:
        return self._busy > 0

    def run(self, job: Job, is_cancelled: IsCancelled) -> JobReport:
        worker = None
        with self._condition:
            self._busy += 1
        try:
            worker = self._acquire_worker()
            return worker.run(job, lambda: self._closed or is_cancelled())
        finally:
            with self._condition:
                if worker and worker.ready and not self._closed:
                    self._idle.append(worker)
                    worker = None
            if worker:
                worker.kill()
            with self._condition:
                self._busy -= 1
                self._condition.notify_all()

    def close(self) -> None:
        with self._condition:
            self._closed, idle, self._idle = True, self._idle, []
        for worker in idle:
            worker.request_exit()
        deadline = time.monotonic() + EXIT_SECONDS
        for worker in idle:
            worker.kill(grace=deadline - time.monotonic())
        with self._condition:
            self._condition.wait_for(lambda: not self._busy, 3 * KILL_TIMEOUT_SECONDS)

    def _acquire_worker(self) -> _Worker:
        with self._condition:
            while self._idle:
                if (worker := self._idle.pop()).ready:
                    return worker
                worker.kill()
        try:
            return _Worker(self._pickled_evaluator)
        except OSError as error:
            raise AdaptorError(f"Cannot start a worker process: {error.strerror}. Lower parallel.workers.") from None


class _Worker:
    def __init__(self, pickled_evaluator: bytes) -> None:
        self._unsent: bytes | None = pickled_evaluator
        self._healthy = False
        self._channel, worker_end = Pipe()
        with worker_end:
            self._supervisor = subprocess.Popen(
                [sys.executable, "-c", _START_CODE, str(worker_end.fileno()), str(os.getpid()), *map(str, sys.path)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stderr=subprocess.PIPE,
                pass_fds=[worker_end.fileno()],
                start_new_session=True,
            )
        self._kill_pipe = cast(IO[bytes], self._supervisor.stdin)
        self._stderr = Tail(cast(IO[bytes], self._supervisor.stderr), STDERR_READ_BYTES)

    @property
    def ready(self) -> bool:
        return self._healthy and self._supervisor.poll() is None

    def run(self, job: Job, is_cancelled: IsCancelled) -> JobReport:
        report, self._healthy = JobReport(), False
        try:
            if self._unsent:
                self._channel.send_bytes(self._unsent)
            self._unsent = None
            self._channel.send(job)
            while not is_cancelled():
                sources: list[Any] = [self._channel, self._stderr] if self._stderr.open else [self._channel]
                ready: list[Any] = wait(sources, CANCEL_CHECK_SECONDS)
                if self._stderr in ready:
                    _forward_stderr(self._stderr.read())
                if self._channel in ready and self._receive(report):
                    break
        except (EOFError, OSError):
            report.crash = Crash(f"its process {describe_exit(self._exit_status())}")
        _forward_stderr(self._stderr.drain())
        written = self._stderr.take()
        if crash := report.crash:
            secrets = Secrets()
            report.crash = Crash(secrets.reason(crash.reason), secrets.stderr(written + (crash.stderr or "")))
        return report

    def request_exit(self) -> None:
        """Closes the channel, so that an idle worker exits by itself and flushes its files."""
        self._channel.close()

    def kill(self, grace: float = 0) -> None:
        """Waits `grace` seconds for the worker to exit, and then kills it and every process that it started."""
        with suppress(subprocess.TimeoutExpired):
            self._supervisor.wait(max(grace, 0))
        with suppress(OSError):
            self._kill_pipe.write(b"\n")
        with suppress(subprocess.TimeoutExpired):
            self._supervisor.wait(2 * KILL_TIMEOUT_SECONDS)
        if (self._supervisor.returncode or 0) <= 0:
            # The supervisor may itself have been killed, or stopped.
            kill_session(self._supervisor.pid)
        self._supervisor.wait()
        for end in (self._channel, self._kill_pipe, self._stderr):
            end.close()

    def _receive(self, report: JobReport) -> bool:
        """Adds the next message to the report, and returns whether the job has ended."""
        message = self._channel.recv()
        if not isinstance(message, JobReport):
            report.measurements.append(message)
            return False
        report.crash, report.setup_error, self._healthy = message.crash, message.setup_error, not message.setup_error
        return True

    def _exit_status(self) -> int:
        try:
            status = self._supervisor.wait(2 * KILL_TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            return -signal.SIGKILL
        return SIGNAL_OFFSET - status if SIGNAL_OFFSET < status < SIGNAL_OFFSET + signal.NSIG else status


def _forward_stderr(written: bytes) -> None:
    """What a function writes to standard error appears where it would without workers."""
    if written:
        with suppress(OSError):
            os.write(2, written)
