"""One run of a program. It is started from an otherwise idle worker process, so that nothing distorts its timing."""

from __future__ import annotations

import os
import signal
import subprocess
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from adaptor.targets.parallel.processes import KILL_TIMEOUT_SECONDS, kill_descendants, kill_session
from adaptor.targets.parallel.tail import Tail
from adaptor.targets.secrets import STDERR_READ_BYTES

STDOUT_READ_BYTES = 256 * 1024
_MAX_WAIT_SECONDS = 3600.0


@dataclass(frozen=True, slots=True)
class Execution:
    status: int | None
    """None after a time-out."""
    seconds: float
    stdout: str
    stderr: str


def execute(arguments: list[str], variables: dict[str, str], folder: Path, timeout: float, capture: bool) -> Execution:
    """Runs the program, and then kills what it left running. Standard output is discarded unless `capture` is set."""
    environment = os.environ | {"PWD": str(folder)} | variables
    began = time.perf_counter()
    process = subprocess.Popen(
        arguments,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE if capture else subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        cwd=folder,
        env=environment,
        process_group=0,
    )
    pipes = (process.stderr, STDERR_READ_BYTES), (process.stdout, STDOUT_READ_BYTES)
    tails = [Tail(pipe, size) for pipe, size in pipes if pipe]
    ended = _wait_for_exit(process, tails, began + timeout)
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)
    supervisor = os.getsid(0)
    if ended is None:
        kill_descendants(supervisor)
    kill_session(supervisor, spared=(os.getpid(), supervisor))
    with suppress(subprocess.TimeoutExpired):
        process.wait(KILL_TIMEOUT_SECONDS)
    for tail in tails:
        tail.drain()
        tail.close()
    stdout, stderr = tails[1].take() if capture else "", tails[0].take()
    if ended is None:
        return Execution(None, timeout, stdout, stderr)
    return Execution(process.returncode, ended - began, stdout, stderr)


def _wait_for_exit(process: subprocess.Popen[bytes], tails: list[Tail], deadline: float) -> float | None:
    """Reads the output until the process exits, and returns the time of that, or None at the deadline.

    It does not wait for the pipes to close, since the process's children may keep them open.
    """
    exited, exit_writer = os.pipe()
    ended: list[float] = []

    def await_exit() -> None:
        process.wait()
        ended.append(time.perf_counter())
        os.close(exit_writer)

    threading.Thread(target=await_exit, daemon=True).start()
    while not ended and (left := deadline - time.perf_counter()) > 0:
        sources: list[Any] = [exited, *(tail for tail in tails if tail.open)]
        ready: list[Any] = wait(sources, min(left, _MAX_WAIT_SECONDS))
        for tail in tails:
            if tail in ready:
                tail.read()
    os.close(exited)
    return ended[0] if ended else None
