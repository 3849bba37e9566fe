"""The parent of a worker process. It sees to it that nothing which the worker started outlives its owner.

It leads a session of its own, and does nothing but wait on its standard input, whose other end only the owner holds.
The kernel closes that however the owner dies. Since it exists before any work does, no process can slip past it.
"""

from __future__ import annotations

import ctypes
import os
import select
import signal
import sys
from contextlib import suppress

from adaptor.targets.parallel.processes import end_descendants, end_session

SIGNALLED = 128
"""Added to the number of the signal that ended the worker, to give the guardian's exit status."""
_PR_SET_CHILD_SUBREAPER = 36
_LIFELINE = 0


def main(channel: int, owner: int) -> None:
    if sys.platform == "linux":
        # Orphans then become its children, so that even a daemon can be found.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    if worker := os.fork():
        os.close(channel)
        os._exit(_guard(worker, owner))
    from adaptor.targets.parallel.worker import serve

    os.setpgid(0, 0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), _LIFELINE)
    serve(channel)


def _guard(worker: int, owner: int) -> int:
    try:
        status = _wait(worker, owner)
    finally:
        end_descendants(os.getpid())
        end_session(os.getpid(), spared=[os.getpid()])
        _reap()
    return status if status >= 0 else SIGNALLED - status


def _wait(worker: int, owner: int) -> int:
    """Until the worker ends, or must."""
    signals, wake = os.pipe()
    os.set_blocking(wake, False)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    for number in (signal.SIGCHLD, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    # A fork of the owner holds the lifeline too, so the owner itself is looked for as well.
    while os.getppid() == owner:
        if (status := _reap().get(worker)) is not None:
            return status
        ready = select.select([_LIFELINE, signals], [], [], 0.5)[0]
        if _LIFELINE in ready or (ready and set(os.read(signals, 1024)) != {signal.SIGCHLD}):
            break
    return -signal.SIGTERM


def _reap() -> dict[int, int]:
    statuses = {}
    with suppress(ChildProcessError):
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[ended[0]] = os.waitstatus_to_exitcode(ended[1])
    return statuses
