"""Deferring Ctrl-C, SIGTERM and SIGHUP until the run has restored the baseline."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred_signals() -> Iterator[list[signal.Signals]]:
    """Yields the list of signals received, and handles the first on exit. A second raises KeyboardInterrupt at once."""
    received: list[signal.Signals] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def defer(number: int, _: FrameType | None) -> None:
        received.append(signal.Signals(number))
        if len(received) == 2:
            raise KeyboardInterrupt

    names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # Under nohup, SIGHUP stays ignored.
    deferred = [
        signal.Signals[name] for name in names if name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, defer) for number in deferred}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler if handler is not None else signal.SIG_DFL)
    for number in received[:1]:
        if callable(handler := before[number]):
            handler(number, None)
        else:
            raise SystemExit(128 + number)
