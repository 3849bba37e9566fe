"""A strategy may take many seconds to answer. It does so in a thread, and an operator need not wait for it."""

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

LOOK_SECONDS = 0.05
_QUESTIONS = ("propose", "recommend", "forecast")


class PlanInterruptedError(Exception):
    """Nothing was decided. The loop plans again once it has taken the action."""


class _Call(NamedTuple):
    question: Callable[[History], Any]
    history: History
    answer: Future[Any]


class BackgroundPlanner:
    def __init__(self, is_urgent: Callable[[], bool]) -> None:
        self._is_urgent = is_urgent
        self._set_aside: _Call | None = None

    def strategy_for(self, study: Study, held: Sequence[Configuration] | None) -> Strategy:
        strategy = strategy_for(study, held)
        asking = {name: partial(self._ask, getattr(strategy, name)) for name in _QUESTIONS if hasattr(strategy, name)}
        return cast(Strategy, SimpleNamespace(budget=strategy.budget, **asking))

    def finish(self) -> None:
        """Compiled code can crash a process that ends under it."""
        if self._set_aside:
            wait([self._set_aside.answer])

    def _ask(self, question: Callable[[History], Any], history: History) -> Any:
        # A strategy is not safe for two threads. Its answer depends on the history alone, so an old one may still do.
        if earlier := self._set_aside:
            self._await(earlier)
            if earlier.question == question:
                self._set_aside = None
                if earlier.history == history:
                    return earlier.answer.result()
        call = _Call(question, history, in_background(question, history))
        self._await(call)
        return call.answer.result()

    def _await(self, call: _Call) -> None:
        while not wait([call.answer], LOOK_SECONDS).done:
            if self._is_urgent():
                self._set_aside = call
                raise PlanInterruptedError
