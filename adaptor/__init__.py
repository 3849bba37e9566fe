"""adaptor tunes a running system whose outputs are noisy and whose bad configurations hurt."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from adaptor.api.report import report
    from adaptor.api.run import run
    from adaptor.api.tuner import Tuner
    from adaptor.errors import AdaptorError, InputError
    from adaptor.queries.result import Result
    from adaptor.study import Study, load

__all__ = ["AdaptorError", "InputError", "Result", "Study", "Tuner", "load", "report", "run"]

# Loaded on first use, so that the command line starts at once and a managed system imports no numpy.
_HOMES = {
    "AdaptorError": "errors",
    "InputError": "errors",
    "Result": "queries.result",
    "Study": "study",
    "Tuner": "api.tuner",
    "load": "study",
    "report": "api.report",
    "run": "api.run",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'adaptor' has no attribute '{name}'")
    return getattr(import_module(f"adaptor.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
