"""What a strategy is given, and what it returns."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from adaptor.directive import Configuration, Situation
from adaptor.stats.model import Cell, Model
from adaptor.stats.summary import Summary
from adaptor.study.situations import Key, key_of

Phase = Literal["screening", "search", "confirmation"]
Status = Literal["completed", "aborted", "failed", "inconclusive"]

DEFAULT_BUDGET = 12


@dataclass(frozen=True, slots=True)
class Outcome:
    """What a trial showed."""

    configuration: Configuration
    phase: Phase
    stage: tuple[str, ...]
    status: Status
    summary: Summary
    """On the tested scale, corrected by the trial's control. It is empty if nothing was measured."""
    variance: float | None
    """Of the summary's mean."""
    harmful: bool
    """The candidate itself broke a guardrail or failed."""
    costs: dict[str, Summary] = field(default_factory=dict)
    """What each guardrail read of the candidate, by its label."""
    control_costs: dict[str, Summary] = field(default_factory=dict)

    @property
    def failed(self) -> bool:
        """It did harm of a kind that no guardrail measures."""
        return self.harmful and self.status != "aborted"


@dataclass(frozen=True, slots=True)
class History:
    situation: Situation
    baseline: Configuration
    control: Summary
    """The baseline's events during these trials."""
    knowledge: tuple[Cell, ...]
    """From traces, other studies, and this study's trials before this search."""
    trials: tuple[Outcome, ...]

    def random(self, seed: int) -> np.random.Generator:
        """The same history draws the same numbers, so a resumed search goes the same way."""
        return np.random.default_rng([seed, len(self.trials)])

    def cells(self, trials: int | None = None) -> list[Cell]:
        """The knowledge, and this many of the trials."""
        measured = [trial for trial in self.trials[:trials] if trial.summary.count]
        return [*self.knowledge, *(Cell(self.situation, t.configuration, t.summary, t.harmful) for t in measured)]

    def spent(self) -> set[Key]:
        """The configurations not to propose: those measured in this search, and those known to do harm here."""
        harmful = [cell.configuration for cell in self.knowledge if cell.harmful and cell.situation == self.situation]
        control = [self.baseline] if self.control.count else []
        return set(map(key_of, [*(trial.configuration for trial in self.trials), *harmful, *control]))

    def eligible(self) -> list[tuple[Configuration, Summary]]:
        """The configurations that can win: measured in full, and never aborted or harmful."""
        barred = {key_of(trial.configuration) for trial in self.trials if trial.harmful or trial.status == "aborted"}
        pooled: dict[Key, Summary] = defaultdict(Summary)
        for trial in self.trials:
            if trial.status == "completed" and key_of(trial.configuration) not in barred:
                pooled[key_of(trial.configuration)] += trial.summary
        return [({name: dict(key)[name] for name in self.baseline}, pooled[key]) for key in pooled]

    def best_measured(self, sign: int) -> Configuration | None:
        eligible = self.eligible()
        return min(eligible, key=lambda pair: sign * pair[1].mean)[0] if eligible else None


@dataclass(frozen=True, slots=True)
class Proposal:
    configuration: Configuration
    phase: Phase = "search"
    stage: tuple[str, ...] = ()
    """The parameters that this part of the search moves."""
    model: Model | None = None
    """The model that led to it."""


class Strategy(Protocol):
    """A strategy only proposes. It keeps no state that the history and the seed could not rebuild."""

    @property
    def budget(self) -> int:
        """The most trials that it will ask for."""

    def propose(self, history: History) -> Proposal | None:
        """The next trial, or None if the search has nothing left to try."""

    def recommend(self, history: History) -> Configuration | None:
        """One of `history.eligible()`, or None if there is none."""
