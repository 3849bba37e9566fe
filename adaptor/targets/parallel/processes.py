"""Killing groups of processes, and describing how a process ended.

psutil is imported late, since it would add about a tenth to the time that a worker takes to start.
"""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable, Collection
from contextlib import suppress

KILL_TIMEOUT_SECONDS = 3.0
"""A process that is blocked on a disk may never exit."""


def kill_session(session: int, spared: Collection[int] = ()) -> None:
    """A session contains a command's process group, and also the groups that a shell or `timeout` creates below it."""
    import psutil  # type: ignore[import-untyped]

    _kill_all(lambda: [pid for pid in psutil.pids() if pid not in (0, *spared) and _session_of(pid) == session])


def kill_descendants(ancestor: int) -> None:
    """Spares the calling process."""
    import psutil

    with suppress(psutil.NoSuchProcess):
        _kill_all(lambda: {each.pid for each in psutil.Process(ancestor).children(recursive=True)} - {os.getpid()})


def describe_exit(status: int) -> str:
    """`status` is as subprocess gives it: negative for a signal."""
    if status >= 0:
        return f"exited with status {status}"
    try:
        return f"was ended by {signal.Signals(-status).name}"
    except ValueError:
        return f"was ended by signal {-status}"


def _kill_all(find: Callable[[], Collection[int]]) -> None:
    """Searches again until none is left, since a process may fork while the others are being killed."""
    deadline = time.monotonic() + KILL_TIMEOUT_SECONDS
    while sum(map(_kill, find())) and time.monotonic() < deadline:
        time.sleep(0.002)


def _kill(pid: int) -> bool:
    """Returns whether the process was still running, which a zombie is not."""
    import psutil

    with suppress(OSError, psutil.Error):
        if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
            os.kill(pid, signal.SIGKILL)
            return True
    return False


def _session_of(pid: int) -> int | None:
    try:
        return os.getsid(pid)
    except OSError:
        return None
