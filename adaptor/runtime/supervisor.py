"""A process that restores the baseline if its owner, a run, dies while the system may have a candidate.

It leads a session of its own, and waits on its standard input: a pipe that the kernel closes however the owner dies.
The owner first writes the study, and then a line for each apply command that starts or ends. A last line dismisses it.
The supervisor imports the rest of adaptor only when it has work to do.
"""

from __future__ import annotations

import json
import os
import pickle
import select
import signal
import subprocess
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from adaptor.core.threads import in_background

if TYPE_CHECKING:
    from adaptor.study import Study

_DISMISSED = b"dismissed"
_START = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); import {__name__} as it; it.main(*sys.argv[2:])"


class Supervisor:
    """The owner's end. `run_started` is the time of the run's first journal entry, which identifies the run."""

    def __init__(self, study: Study, run_started: float) -> None:
        path = json.dumps(list(map(str, sys.path)))
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, path, str(os.getpid()), repr(run_started)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        # Through the pipe, since the study may hold secrets, and its file may change or not exist.
        self._write(pickle.dumps(study).hex().encode())

    def observe_command(self, group: int) -> None:
        self._write(str(group).encode())

    def close(self, must_restore: bool) -> None:
        """Dismisses the supervisor, or with `must_restore`, leaves it to do what it would after a kill."""
        if not must_restore:
            self._write(_DISMISSED)
        with suppress(OSError):
            if self._process.stdin:
                self._process.stdin.close()
        if must_restore:
            in_background(self._process.wait)
        else:
            self._process.kill()
            self._process.wait()

    def _write(self, line: bytes) -> None:
        with suppress(OSError):
            if pipe := self._process.stdin:
                pipe.write(line + b"\n")
                pipe.flush()


def main(owner: str, run_started: str) -> None:
    # A service manager signals every process of the run, and may kill the owner before it has restored the baseline.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    study, *messages = _read_until_owner_ends(int(owner))
    if _DISMISSED in messages:
        return
    # A command that is still applying a candidate would undo the restore, or a restarted run's first change.
    if messages and (group := int(messages[-1])):
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)
    from adaptor.runtime.control import restore_after_kill

    restore_after_kill(pickle.loads(bytes.fromhex(study.decode())), float(run_started))  # noqa: S301  # from the owner


def _read_until_owner_ends(owner: int) -> list[bytes]:
    received = bytearray()
    while True:
        # A fork of the owner keeps the pipe open, so also check that the owner itself is alive.
        is_alive = os.getppid() == owner
        if select.select([0], [], [], 0.5 if is_alive else 0)[0]:
            if not (data := os.read(0, 65536)):
                break
            received += data
        elif not is_alive:
            break
    return bytes(received).split(b"\n")[:-1]
