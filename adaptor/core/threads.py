"""Running a slow call in the background, so that it does not block the runner."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar, TypeVarTuple

Arguments = TypeVarTuple("Arguments")
Returned = TypeVar("Returned")


def in_background(call: Callable[[*Arguments], Returned], *arguments: *Arguments) -> Future[Returned]:
    """Starts the call in a daemon thread. An executor's thread would block adaptor's exit while a server hangs."""
    future: Future[Returned] = Future()

    def run() -> None:
        try:
            future.set_result(call(*arguments))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="adaptor-background", daemon=True).start()
    return future
