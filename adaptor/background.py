"""A call that takes longer than the runner may wait."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar, TypeVarTuple

Arguments = TypeVarTuple("Arguments")
Outcome = TypeVar("Outcome")


def in_background(call: Callable[[*Arguments], Outcome], *arguments: *Arguments) -> Future[Outcome]:
    """In a daemon thread. An executor's would keep adaptor from ending for as long as a server hangs."""
    future: Future[Outcome] = Future()

    def run() -> None:
        try:
            future.set_result(call(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="adaptor-background", daemon=True).start()
    return future
