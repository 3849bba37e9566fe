"""One run of a program, inside a worker process. Nothing else happens there, so nothing delays the clock's reading."""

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

from adaptor.targets.parallel.processes import PATIENCE_SECONDS, end_descendants, end_session
from adaptor.targets.parallel.tail import Tail
from adaptor.targets.secrets import READ_OF_STDERR

READ_OF_STDOUT = 256 * 1024
_LONGEST_WAIT = 3600.0


@dataclass(frozen=True, slots=True)
class Execution:
    status: int | None
    """None after a time-out."""
    seconds: float
    stdout: str
    stderr: str


def execute(arguments: list[str], variables: dict[str, str], folder: Path, timeout: float, reads: bool) -> Execution:
    """`reads` says whether standard output is wanted."""
    environment = os.environ | {"PWD": str(folder)} | variables
    began = time.perf_counter()
    process = subprocess.Popen(
        arguments,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE if reads else subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        cwd=folder,
        env=environment,
        process_group=0,
    )
    pipes = (process.stderr, READ_OF_STDERR), (process.stdout, READ_OF_STDOUT)
    tails = [Tail(pipe, size) for pipe, size in pipes if pipe]
    ended = _follow(process, tails, began + timeout)
    with suppress(OSError):
        os.killpg(process.pid, signal.SIGKILL)
    guardian = os.getsid(0)
    if ended is None:
        end_descendants(guardian)
    end_session(guardian, spared=(os.getpid(), guardian))
    with suppress(subprocess.TimeoutExpired):
        process.wait(PATIENCE_SECONDS)
    for tail in tails:
        tail.drain()
        tail.close()
    stdout, stderr = tails[1].take() if reads else "", tails[0].take()
    if ended is None:
        return Execution(None, timeout, stdout, stderr)
    return Execution(process.returncode, ended - began, stdout, stderr)


def _follow(process: subprocess.Popen[bytes], tails: list[Tail], deadline: float) -> float | None:
    """Reads its output until it exits, and returns when that was. Its children may hold the pipes for longer."""
    exited, bell = os.pipe()
    ended: list[float] = []

    def await_exit() -> None:
        process.wait()
        ended.append(time.perf_counter())
        os.close(bell)

    threading.Thread(target=await_exit, daemon=True).start()
    while not ended and (left := deadline - time.perf_counter()) > 0:
        sources: list[Any] = [exited, *(tail for tail in tails if tail.open)]
        ready: list[Any] = wait(sources, min(left, _LONGEST_WAIT))
        for tail in tails:
            if tail in ready:
                tail.read()
    os.close(exited)
    return ended[0] if ended else None
