"""Standard error as one JSON object a line. It imports nothing heavy, so it can be set up before all else."""

from __future__ import annotations

import atexit
import json
import logging
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from itertools import pairwise
from typing import TextIO

FLAG = "--log-format"
STDERR = 2
LONGEST_LINE = 16 * 1024
PIPE_BYTES = 1024 * 1024

logger = logging.getLogger("adaptor")

# Runs side by side in one program share a handler, which the last to end removes.
_guests: list[int] = []
_guests_lock, _restore = threading.Lock(), ExitStack()


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "adaptor", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        # Python's json would write NaN, which is not JSON.
        return json.dumps(json.loads(json.dumps(line, default=str), parse_constant=str))


class _Handler(logging.StreamHandler[TextIO]):
    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream)
        self.setFormatter(_Formatter())

    def handleError(self, record: logging.LogRecord) -> None:
        # The usual report goes to standard error, and would come back here for ever once that is closed.
        if record.name != "stderr" and not isinstance(sys.exception(), OSError):
            super().handleError(record)


def is_asked_for(arguments: Sequence[str]) -> bool:
    """Read before the command line is parsed, since a mistake in that must be told in JSON too."""
    words = [word for each in arguments for word in (each.split("=", 1) if each.startswith(f"{FLAG}=") else [each])]
    return words[:1] == ["run"] and [value for flag, value in pairwise(words) if flag == FLAG][-1:] == ["json"]


def has_stderr() -> bool:
    return any(isinstance(handler, _Handler) for handler in logging.root.handlers)


@contextmanager
def own_records() -> Iterator[None]:
    """For a run inside another program, whose standard error and other loggers stay its own."""
    if has_stderr():
        yield
        return
    with _guests_lock:
        if not _guests:
            _restore.callback(logger.setLevel, logger.level)
            _restore.callback(setattr, logger, "propagate", logger.propagate)
            _restore.callback(logger.removeHandler, handler := _Handler(sys.stderr))
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
            logger.propagate = False
        _guests.append(threading.get_ident())
    try:
        yield
    finally:
        with _guests_lock:
            _guests.remove(threading.get_ident())
            if not _guests:
                _restore.close()


def take_stderr() -> None:
    """For the rest of the process. What native code and child processes write there becomes records too."""
    if has_stderr() or sys.stderr is None:
        return
    sys.stderr.flush()
    logging.root.addHandler(_Handler(os.fdopen(os.dup(STDERR), "w", encoding="ascii")))
    logger.setLevel(logging.INFO)
    logging.captureWarnings(True)
    threading.excepthook = lambda failure: logger.error("A thread failed.", exc_info=failure.exc_value)
    source, sink = os.pipe()
    if sys.platform == "linux":
        import fcntl

        # Native code may write while it keeps the relay's thread from running.
        with suppress(OSError):
            fcntl.fcntl(sink, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    os.dup2(sink, STDERR)
    os.close(sink)
    relay = threading.Thread(target=_relay, args=[source], name="adaptor-stderr", daemon=True)
    relay.start()
    atexit.register(_finish, relay)


def _relay(source: int) -> None:
    with os.fdopen(source, errors="backslashreplace", encoding="utf-8") as lines:
        while line := lines.readline(LONGEST_LINE):
            if line.strip():
                logging.getLogger("stderr").warning(line.rstrip())


def _finish(relay: threading.Thread) -> None:
    sys.stderr.flush()
    os.dup2(os.open(os.devnull, os.O_WRONLY), STDERR)
    # A child process that lives on keeps the pipe open.
    relay.join(1)
