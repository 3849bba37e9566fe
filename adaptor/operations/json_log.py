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
MAX_LINE_LENGTH = 16 * 1024
PIPE_BYTES = 1024 * 1024

logger = logging.getLogger("adaptor")

# Concurrent runs in one program share a handler, which the last run to end removes.
_active_runs: list[int] = []
_runs_lock, _restore = threading.Lock(), ExitStack()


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
        # logging reports a handler's error on standard error. The relay would log that report again, without end.
        if record.name != "stderr" and not isinstance(sys.exception(), OSError):
            super().handleError(record)


def is_requested(arguments: Sequence[str]) -> bool:
    """Whether the arguments ask for the JSON log. Called before parsing, so that usage errors are JSON too."""
    words = [word for each in arguments for word in (each.split("=", 1) if each.startswith(f"{FLAG}=") else [each])]
    return words[:1] == ["run"] and [value for flag, value in pairwise(words) if flag == FLAG][-1:] == ["json"]


def is_capturing_stderr() -> bool:
    return any(isinstance(handler, _Handler) for handler in logging.root.handlers)


@contextmanager
def json_logging() -> Iterator[None]:
    """Formats only adaptor's own records as JSON, for a run inside another program."""
    if is_capturing_stderr():
        yield
        return
    with _runs_lock:
        if not _active_runs:
            _restore.callback(logger.setLevel, logger.level)
            _restore.callback(setattr, logger, "propagate", logger.propagate)
            _restore.callback(logger.removeHandler, handler := _Handler(sys.stderr))
            logger.addHandler(handler)
            logger.setLevel(logging.INFO)
            logger.propagate = False
        _active_runs.append(threading.get_ident())
    try:
        yield
    finally:
        with _runs_lock:
            _active_runs.remove(threading.get_ident())
            if not _active_runs:
                _restore.close()


def capture_stderr() -> None:
    """Turns all of standard error into JSON records until exit, including native code's and child processes' text."""
    if is_capturing_stderr() or sys.stderr is None:
        return
    sys.stderr.flush()
    logging.root.addHandler(_Handler(os.fdopen(os.dup(STDERR), "w", encoding="ascii")))
    logger.setLevel(logging.INFO)
    logging.captureWarnings(True)
    threading.excepthook = lambda failure: logger.error("A thread failed.", exc_info=failure.exc_value)
    source, sink = os.pipe()
    if sys.platform == "linux":
        import fcntl

        # Native code may write while it holds the GIL, when the relay thread cannot empty the pipe.
        with suppress(OSError):
            fcntl.fcntl(sink, fcntl.F_SETPIPE_SZ, PIPE_BYTES)
    os.dup2(sink, STDERR)
    os.close(sink)
    relay = threading.Thread(target=_relay, args=[source], name="adaptor-stderr", daemon=True)
    relay.start()
    atexit.register(_finish, relay)


def _relay(source: int) -> None:
    with os.fdopen(source, errors="backslashreplace", encoding="utf-8") as lines:
        while line := lines.readline(MAX_LINE_LENGTH):
            if line.strip():
                logging.getLogger("stderr").warning(line.rstrip())


def _finish(relay: threading.Thread) -> None:
    sys.stderr.flush()
    os.dup2(os.open(os.devnull, os.O_WRONLY), STDERR)
    # The wait is bounded, because a surviving child process keeps the pipe open.
    relay.join(1)
