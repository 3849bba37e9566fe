"""Machine code for the router's inner loops, through numba."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from crowdnav.installation import require

Times = NDArray[np.float64]
Numbers = NDArray[np.uint32]
"""32 bits to fit the processor's cache, and unsigned so that numba need not handle negative indices."""

_NUMBA_TYPES = {"int": "int64", "float": "float64", "Times": "float64[::1]", "Numbers": "uint32[::1]"}

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """`function`, compiled for the types in its annotations. It rounds as numpy does, and checks no index."""
    return cast(Function, _compile_once(function))


@cache
def _compile_once(function: Callable[..., Any]) -> Any:
    njit = require("numba").njit
    types = [_NUMBA_TYPES[kind] for name, kind in function.__annotations__.items() if name != "return"]
    signature = f"({', '.join(types)},)"
    try:
        return njit(signature, error_model="numpy", cache=True)(function)
    except Exception:  # The cache on disk may be damaged or impossible to write. Any other error is raised again.
        return njit(signature, error_model="numpy")(function)
