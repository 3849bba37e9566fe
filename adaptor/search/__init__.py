"""Search strategies, one to a file."""

from __future__ import annotations

from importlib import import_module

from adaptor.search.base import Strategy
from adaptor.study import Study

# Named, not imported, since the Bayesian ones take a second to load.
_STRATEGIES = {
    "staged": ("staged", "Staged"),
    "bayes": ("bayes", "Bayes"),
    "factorial": ("factorial", "Factorial"),
    "grid": ("grid", "Grid"),
    "list": ("listed", "Listed"),
}


def strategy_for(study: Study) -> Strategy:
    module, name = _STRATEGIES[study.search.strategy]
    strategy: Strategy = getattr(import_module(f"adaptor.search.{module}"), name)(study)
    return strategy
