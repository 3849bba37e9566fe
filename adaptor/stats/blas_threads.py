"""Linear algebra on one thread.

On matrices this small, more threads only take cores from the system under test. On a busy machine they also wait for
one another, and take up to 30 times as long.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module

from threadpoolctl import ThreadpoolController


@contextmanager
def one_thread() -> Iterator[None]:
    with _controller().limit(limits=1, user_api="blas"):
        yield


@cache
def _controller() -> ThreadpoolController:
    # The controller sees only the libraries that are already loaded, and scipy has its own BLAS.
    import_module("scipy.linalg")
    return ThreadpoolController()
