"""The worker processes on one machine, as their owner sees them."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Pipe, wait
from typing import IO, Any, cast

from adaptor.errors import AdaptorError
from adaptor.targets.parallel.job import Crash, Job, JobReport
from adaptor.targets.parallel.processes import PATIENCE_SECONDS, end_session, ending_of
from adaptor.targets.parallel.supervisor import SIGNALLED
from adaptor.targets.parallel.tail import Tail
from adaptor.targets.secrets import READ_OF_STDERR, Secrets

Unwanted = Callable[[], bool]

LOOK_SECONDS = 0.05
EXIT_SECONDS = 1.0
# multiprocessing cannot start it: a Dask worker is a daemon, and may have no such children.
_START = (
    "import sys; _, channel, owner, *sys.path = sys.argv; del sys.argv[1:]; "
    "from adaptor.targets.parallel.supervisor import main; main(int(channel), int(owner))"
)


class ProcessPool:
    """Each job has a worker to itself, so that a crash or a kill is one trial's. Any thread may call it."""

    def __init__(self, packed_work: bytes) -> None:
        self._packed_work = packed_work
        self._idle: list[_Worker] = []
        self._busy = 0
        self._closed = False
        self._change = threading.Condition()

    @property
    def busy(self) -> bool:
        return self._busy > 0

    def run(self, job: Job, unwanted: Unwanted) -> JobReport:
        """Returns when the job has ended. One that becomes unwanted is killed."""
        worker = None
        with self._change:
            self._busy += 1
        try:
            worker = self._hire()
            return worker.run(job, lambda: self._closed or unwanted())
        finally:
            with self._change:
                if worker and worker.ready and not self._closed:
                    self._idle.append(worker)
                    worker = None
            if worker:
                worker.end()
            with self._change:
                self._busy -= 1
                self._change.notify_all()

    def close(self) -> None:
        with self._change:
            self._closed, idle, self._idle = True, self._idle, []
        for worker in idle:
            worker.dismiss()
        give_up = time.monotonic() + EXIT_SECONDS
        for worker in idle:
            worker.end(grace=give_up - time.monotonic())
        with self._change:
            self._change.wait_for(lambda: not self._busy, 3 * PATIENCE_SECONDS)

    def _hire(self) -> _Worker:
        with self._change:
            while self._idle:
                if (worker := self._idle.pop()).ready:
                    return worker
                worker.end()
        try:
            return _Worker(self._packed_work)
        except OSError as error:
            raise AdaptorError(f"Cannot start a worker process: {error.strerror}. Lower parallel.workers.") from None


class _Worker:
    def __init__(self, packed_work: bytes) -> None:
        self._unsent: bytes | None = packed_work
        self._sound = False
        self._channel, theirs = Pipe()
        with theirs:
            self._guardian = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), str(os.getpid()), *map(str, sys.path)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stderr=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self._lifeline = cast(IO[bytes], self._guardian.stdin)
        self._stderr = Tail(cast(IO[bytes], self._guardian.stderr), READ_OF_STDERR)

    @property
    def ready(self) -> bool:
        return self._sound and self._guardian.poll() is None

    def run(self, job: Job, unwanted: Unwanted) -> JobReport:
        report, self._sound = JobReport(), False
        try:
            if self._unsent:
                self._channel.send_bytes(self._unsent)
            self._unsent = None
            self._channel.send(job)
            while not unwanted():
                sources: list[Any] = [self._channel, self._stderr] if self._stderr.open else [self._channel]
                ready: list[Any] = wait(sources, LOOK_SECONDS)
                if self._stderr in ready:
                    _pass_on(self._stderr.read())
                if self._channel in ready and self._receive(report):
                    break
        except (EOFError, OSError):
            report.crash = Crash(f"its process {ending_of(self._last_status())}")
        _pass_on(self._stderr.drain())
        written = self._stderr.take()
        if crash := report.crash:
            secrets = Secrets()
            report.crash = Crash(secrets.reason(crash.reason), secrets.stderr(written + (crash.stderr or "")))
        return report

    def dismiss(self) -> None:
        """An idle worker then exits by itself, and so flushes its files."""
        self._channel.close()

    def end(self, grace: float = 0) -> None:
        """Returns once the worker is gone, with all that it started."""
        with suppress(subprocess.TimeoutExpired):
            self._guardian.wait(max(grace, 0))
        with suppress(OSError):
            self._lifeline.write(b"\n")
        with suppress(subprocess.TimeoutExpired):
            self._guardian.wait(2 * PATIENCE_SECONDS)
        if (self._guardian.returncode or 0) <= 0:
            # The guardian may itself have been killed, or stopped.
            end_session(self._guardian.pid)
        self._guardian.wait()
        for end in (self._channel, self._lifeline, self._stderr):
            end.close()

    def _receive(self, report: JobReport) -> bool:
        """Whether the job has ended."""
        message = self._channel.recv()
        if not isinstance(message, JobReport):
            report.measurements.append(message)
            return False
        report.crash, report.unfit, self._sound = message.crash, message.unfit, not message.unfit
        return True

    def _last_status(self) -> int:
        try:
            status = self._guardian.wait(2 * PATIENCE_SECONDS)
        except subprocess.TimeoutExpired:
            return -signal.SIGKILL
        return SIGNALLED - status if SIGNALLED < status < SIGNALLED + signal.NSIG else status


def _pass_on(written: bytes) -> None:
    """What a function writes to standard error appears where it would without workers."""
    if written:
        with suppress(OSError):
            os.write(2, written)
