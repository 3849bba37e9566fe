"""Ctrl-C and SIGTERM, held back until the run has put the baseline in force."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred_signals() -> Iterator[list[signal.Signals]]:
    """Collects the first signal and acts on it on the way out. A second one does not wait."""
    received: list[signal.Signals] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def hold(number: int, _: FrameType | None) -> None:
        received.append(signal.Signals(number))
        if len(received) == 2:
            raise KeyboardInterrupt

    names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    # nohup ignores SIGHUP, and means it.
    held = [
        signal.Signals[name] for name in names if name != "SIGHUP" or signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    ]
    before = {number: signal.signal(number, hold) for number in held}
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
