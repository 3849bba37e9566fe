"""Ending processes, and saying how one ended. Importing psutil for it would double the start of a worker."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

PATIENCE_SECONDS = 3.0
"""A process that waits for a disk may not go at all."""


def end_session(session: int, spared: Collection[int] = ()) -> None:
    """A session holds a command's process group, and also those that a shell or `timeout` makes below it."""

    def members() -> Collection[int]:
        return _parents([pid for pid in _pids() if pid not in spared and _session_of(pid) == session])

    _end(members)


def end_descendants(guardian: int) -> None:
    """All but the caller."""

    def descendants() -> Collection[int]:
        parents, found = _parents(_pids()), {guardian}
        while more := {pid for pid, parent in parents.items() if parent in found} - found:
            found |= more
        return found - {guardian, os.getpid()}

    _end(descendants)


def ending_of(status: int) -> str:
    """`status` as subprocess gives it: negative for a signal."""
    if status >= 0:
        return f"exited with status {status}"
    try:
        return f"was ended by {signal.Signals(-status).name}"
    except ValueError:
        return f"was ended by signal {-status}"


def _end(find: Callable[[], Collection[int]]) -> None:
    """Looks again until none is left, since one may fork while the others are killed."""
    give_up = time.monotonic() + PATIENCE_SECONDS
    while sum(map(_kill, find())) and time.monotonic() < give_up:
        time.sleep(0.002)


def _kill(pid: int) -> bool:
    try:
        os.kill(pid, signal.SIGKILL)
    except OSError:
        return False
    return True


def _session_of(pid: int) -> int | None:
    try:
        return os.getsid(pid)
    except OSError:
        return None


def _pids() -> list[int]:
    if sys.platform != "linux":
        return list(_parents_by_ps())
    return [int(entry.name) for entry in os.scandir("/proc") if entry.name.isdigit()]


def _parents(pids: list[int]) -> dict[int, int]:
    """Of those that still run, which a zombie does not."""
    if sys.platform != "linux":
        return {pid: parent for pid, parent in _parents_by_ps().items() if pid in pids} if pids else {}
    parents = {}
    for pid in pids:
        with suppress(OSError, ValueError):
            state, parent, *_ = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            if state != b"Z":
                parents[pid] = int(parent)
    return parents


def _parents_by_ps() -> dict[int, int]:
    with subprocess.Popen(["ps", "-A", "-o", "pid=,ppid=,stat="], stdout=subprocess.PIPE, text=True) as ps:
        rows = [line.split() for line in ps.communicate()[0].splitlines()]
    return {int(pid): int(parent) for pid, parent, state in rows if "Z" not in state and int(pid) not in (0, ps.pid)}
