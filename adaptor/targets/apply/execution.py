"""One run of a command that changes a system. Unlike a measurement, it may leave processes running, as a server."""

from __future__ import annotations

import os
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

from adaptor.targets.parallel.processes import KILL_TIMEOUT_SECONDS
from adaptor.targets.secrets import STDERR_READ_BYTES

command_observer: ContextVar[Callable[[int], None]] = ContextVar("command_observer", default=lambda _: None)
"""It is told the process group of each command as that starts, and 0 as it ends."""


def execute(arguments: list[str], variables: Mapping[str, str], folder: Path, timeout: float) -> tuple[int | None, str]:
    """Returns the exit status, or None after a time-out, and the end of standard output and standard error.

    A command that times out is killed with its process group. What earlier commands started is not in that group.
    """
    # A file and not a pipe: a server that inherits it neither blocks this call, nor dies of SIGPIPE afterwards.
    with tempfile.TemporaryFile("a+b") as output:
        process = subprocess.Popen(
            arguments,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            cwd=folder,
            env=os.environ | {"PWD": str(folder), **variables},
            # In a session of its own, so that Ctrl-C reaches neither the command nor a server that it starts.
            start_new_session=True,
        )
        status = None
        try:
            command_observer.get()(process.pid)
            with suppress(subprocess.TimeoutExpired):
                status = process.wait(timeout)
        finally:
            if status is None:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
                with suppress(subprocess.TimeoutExpired):
                    process.wait(KILL_TIMEOUT_SECONDS)
            command_observer.get()(0)
        start = max(os.fstat(output.fileno()).st_size - STDERR_READ_BYTES, 0)
        return status, os.pread(output.fileno(), STDERR_READ_BYTES, start).decode(errors="replace")
