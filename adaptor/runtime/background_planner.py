"""Calling a strategy in a thread, so that an operator's action need not wait the seconds that planning may take."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

from adaptor.core.configuration import Configuration
from adaptor.core.threads import in_background
from adaptor.search.base import History, Strategy
from adaptor.search.registry import strategy_for
from adaptor.study import Study

INTERRUPT_CHECK_SECONDS = 0.05
_METHODS = ("propose", "recommend", "forecast")


class PlanInterruptedError(Exception):
    """An operator's action arrived during planning. Nothing was decided, and the loop plans again after the action."""


class _Call(NamedTuple):
    method: Callable[[History], Any]
    history: History
    future: Future[Any]


class BackgroundPlanner:
    def __init__(self, should_interrupt: Callable[[], bool]) -> None:
        self._should_interrupt = should_interrupt
        self._interrupted: _Call | None = None

    def strategy_for(self, study: Study, recorded: Sequence[Configuration] | None) -> Strategy:
        strategy = strategy_for(study, recorded)
        methods = {name: partial(self._call, getattr(strategy, name)) for name in _METHODS if hasattr(strategy, name)}
        return cast(Strategy, SimpleNamespace(budget=strategy.budget, **methods))

    def finish(self) -> None:
        """Waits for an interrupted call, since exiting while compiled code runs can crash the process."""
        if self._interrupted:
            wait([self._interrupted.future])

    def _call(self, method: Callable[[History], Any], history: History) -> Any:
        # A strategy is not thread-safe, so an interrupted call must end first. Its result holds for the same history.
        if earlier := self._interrupted:
            self._await(earlier)
            if earlier.method == method:
                self._interrupted = None
                if earlier.history == history:
                    return earlier.future.result()
        call = _Call(method, history, in_background(method, history))
        self._await(call)
        return call.future.result()

    def _await(self, call: _Call) -> None:
        while not wait([call.future], INTERRUPT_CHECK_SECONDS).done:
            if self._should_interrupt():
                self._interrupted = call
                raise PlanInterruptedError
