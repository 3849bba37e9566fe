"""The parent of a worker process. It kills all that the worker started when its owner, the pool's process, exits.

The supervisor leads its own session, and only waits on its standard input: a pipe whose other end the owner has. The
kernel closes that pipe however the owner dies. The supervisor starts before the worker, so it misses no process.
"""

from __future__ import annotations

import ctypes
import os
import select
import signal
import sys
from contextlib import suppress

from adaptor.targets.parallel.processes import kill_descendants, kill_session

SIGNAL_OFFSET = 128
"""Added to the number of the signal that ended the worker, to give the supervisor's exit status."""
_PR_SET_CHILD_SUBREAPER = 36
_KILL_PIPE = 0


def main(channel: int, owner: int) -> None:
    if sys.platform == "linux":
        # Orphans then become the supervisor's children, so that even a daemon can be found.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    if worker := os.fork():
        os.close(channel)
        os._exit(_supervise(worker, owner))
    from adaptor.targets.parallel.worker import serve

    os.setpgid(0, 0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), _KILL_PIPE)
    serve(channel)


def _supervise(worker: int, owner: int) -> int:
    try:
        status = _wait(worker, owner)
    finally:
        kill_descendants(os.getpid())
        kill_session(os.getpid(), spared=[os.getpid()])
        _reap()
    return status if status >= 0 else SIGNAL_OFFSET - status


def _wait(worker: int, owner: int) -> int:
    """Returns the worker's exit status once it ends, or -SIGTERM once it must be killed."""
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    # A fork of the owner keeps the pipe open, so also check that the owner itself is alive.
    while os.getppid() == owner:
        if (status := _reap().get(worker)) is not None:
            return status
        ready = select.select([_KILL_PIPE, signals], [], [], 0.5)[0]
        if _KILL_PIPE in ready or (ready and set(os.read(signals, 1024)) != {signal.SIGCHLD}):
            break
    return -signal.SIGTERM


def _reap() -> dict[int, int]:
    statuses = {}
    with suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    return statuses
