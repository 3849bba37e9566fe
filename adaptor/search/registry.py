"""Finding a search strategy by its name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module

from adaptor.core.configuration import Configuration
from adaptor.search.base import Strategy
from adaptor.search.space import Space
from adaptor.study import Study

# Named, not imported, since the Bayesian ones take a second to load.
_STRATEGIES = {
    "staged": ("staged", "Staged"),
    "bayes": ("bayes", "Bayes"),
    "paper": ("paper", "Paper"),
    "factorial": ("factorial", "Factorial"),
    "grid": ("grid", "Grid"),
    "list": ("listed", "Listed"),
    "iris": ("iris", "Iris"),
    "active": ("active", "Active"),
    "grasp": ("grasp", "Grasp"),
}


Strategies = Callable[[Study, Sequence[Configuration] | None], Strategy]


def strategy_for(study: Study, held: Sequence[Configuration] | None) -> Strategy:
    """With `held`, it proposes only among these."""
    module, name = _STRATEGIES[study.search.strategy]
    kind = getattr(import_module(f"adaptor.search.strategies.{module}"), name)
    strategy: Strategy = kind(study, Space(study.parameters, study.constraints, held))
    return strategy
