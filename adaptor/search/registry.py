"""Building the search strategy that a study names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from adaptor.core.configuration import Configuration
from adaptor.errors import InputError
from adaptor.search.base import Strategy
from adaptor.search.space import Space
from adaptor.study import Study
from adaptor.study.search import STRATEGIES

StrategyFactory = Callable[[Study, Sequence[Configuration] | None], Any]
"""`strategy_for`, or a function that returns a stand-in with a strategy's `budget`, `propose` and `recommend`."""


def strategy_for(study: Study, recorded: Sequence[Configuration] | None) -> Strategy:
    """Raises InputError if the strategy is not installed. In a replay, `recorded` has all that it may propose."""
    kind = STRATEGIES.load(study.search.strategy, "search.strategy")
    if not (isinstance(kind, type) and issubclass(kind, Strategy)):
        raise InputError(f"search.strategy: '{study.search.strategy}' must extend adaptor.search.base.Strategy.")
    return kind(study, Space(study.parameters, study.constraints, recorded))
