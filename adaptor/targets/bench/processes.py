"""Ending processes, and saying how one ended."""

from __future__ import annotations

import os
import signal
import time
from collections.abc import Callable, Collection
from contextlib import suppress

import psutil

PATIENCE_SECONDS = 3.0
"""A process that waits for a disk, or runs as another user, may not go at all."""


def end_session(session: int, spared: Collection[int] = ()) -> None:
    """A session holds a command's process group, and also those that a shell or `timeout` makes below it."""
    _end(lambda: [pid for pid in psutil.pids() if pid not in spared and _session_of(pid) == session])


def end_descendants(guardian: int) -> None:
    """All but the caller."""
    _end(lambda: [each.pid for each in psutil.Process(guardian).children(recursive=True) if each.pid != os.getpid()])


def ending_of(status: int) -> str:
    """`status` as subprocess gives it: negative for a signal."""
    if status >= 0:
        return f"exited with status {status}"
    try:
        return f"was ended by {signal.Signals(-status).name}"
    except ValueError:
        return f"was ended by signal {-status}"


def _end(find: Callable[[], list[int]]) -> None:
    """Looks again until none is left, since one may fork while the others are killed."""
    give_up = time.monotonic() + PATIENCE_SECONDS
    while sum(map(_kill, find())) and time.monotonic() < give_up:
        time.sleep(0.002)


def _kill(pid: int) -> bool:
    """Whether it was still running."""
    with suppress(OSError, psutil.Error):
        os.kill(pid, signal.SIGKILL)
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    return False


def _session_of(pid: int) -> int | None:
    try:
        return os.getsid(pid) if pid else None
    except OSError:
        return None
