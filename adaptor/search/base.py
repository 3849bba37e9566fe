"""The interface of a search strategy: its base class, the history that it reads, and the proposals that it returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Configuration, Situation
from adaptor.search.space import Space
from adaptor.stats.anova.model import Cell, Model
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.conditions import Conditions
from adaptor.study.search import SWEEPS
from adaptor.study.situations import Key, SituationVariable, distance, hashable_key

TrialPhase = Literal["screening", "search", "confirmation"]
TrialStatus = Literal["completed", "aborted", "failed", "inconclusive"]

DEFAULT_BUDGET = 12
PLANNED_STRATEGIES = ("factorial", "grid", "list")
"""These fix their configurations before they see a result."""


@dataclass(frozen=True)
class TrialOutcome:
    """The result of one trial, as a strategy sees it."""

    configuration: Configuration
    phase: TrialPhase
    stage: tuple[str, ...]
    status: TrialStatus
    summary: Summary
    """The objective on the tested scale (after `objective.transform`), corrected by the trial's control.

    Its count is 0 if nothing was measured.
    """
    variance: float | None
    """The variance of the summary's mean, if it is known."""
    harmful: bool
    """The candidate itself broke a guardrail or failed."""
    costs: dict[str, Summary] = field(default_factory=dict)
    """The candidate's cost metrics, by the label of their guardrail."""
    control_costs: dict[str, Summary] = field(default_factory=dict)
    over_limit: bool = False
    """A cost was measured above its limit and the baseline's, though perhaps on too few events for an abort."""
    by_hand: bool = False
    """An operator requested the trial, not the strategy."""

    @cached_property
    def key(self) -> Key:
        """The configuration, as a dictionary key."""
        return hashable_key(self.configuration)

    @property
    def failed(self) -> bool:
        """Whether the candidate did harm of a kind that no guardrail measures, such as a crash."""
        return self.harmful and self.status != "aborted"

    def is_adaptive(self, strategy: str) -> bool:
        """Whether earlier results may have decided the configuration, in a search with this strategy."""
        if self.by_hand or self.phase == "confirmation":
            return True
        return strategy not in PLANNED_STRATEGIES and not (
            strategy in ("paper", "staged") and self.phase == "screening"
        )


@dataclass(frozen=True, slots=True)
class Allowance:
    """What a search that sizes its own trials may still use. Each number counts a candidate's scored events."""

    left: int
    """The size of a trial that would use up the rest of `search.events`, with its control and warm-up."""
    smallest: int
    """The smallest trial that is worth a change of configuration, and that can estimate the objective."""


@dataclass(frozen=True, slots=True)
class History:
    """All that a strategy knows about one search, which takes place in one situation."""

    situation: Situation
    baseline: Configuration
    control: Summary
    """The baseline's events during these trials."""
    knowledge: tuple[Cell, ...]
    """Earlier measurements: from traces, from other studies, and from this study's trials before this search."""
    trials: tuple[TrialOutcome, ...]
    """The finished trials, in the order in which they ended."""
    pending: tuple[Configuration, ...] = ()
    """The configurations that are running or waiting in the queue."""
    asked: tuple[Configuration, ...] = ()
    """What the strategy has proposed, in order, pending or not. These count against its budget."""
    dropped: tuple[Configuration, ...] = ()
    """The configurations that an operator removed from the queue."""
    room: int | None = None
    """How many trials can still start within the deadline and an explicit budget. None if neither is known."""
    exploitation: float | None = None
    """For `grasp`, the share of the jobs that the accepted plan gives to the clusters. None without a plan."""
    allowance: Allowance | None = None
    """None if `sampling.samples` sizes the trials, and `Proposal.samples` is then ignored."""

    def random(self, seed: int) -> np.random.Generator:
        """A generator that depends only on the seed and the history, so that a resumed search proposes the same."""
        return np.random.default_rng([seed, len(self.trials) + len(self.pending) + len(self.dropped)])

    def cells(self, trials: int | None = None) -> list[Cell]:
        """The knowledge, followed by the measured ones among the first `trials` trials (by default all)."""
        measured = [trial for trial in self.trials[:trials] if trial.summary.count]
        return [*self.knowledge, *(Cell(self.situation, t.configuration, t.summary, t.harmful) for t in measured)]

    def known_here(self) -> list[Cell]:
        """The knowledge that is about this search's situation."""
        return [cell for cell in self.knowledge if cell.situation == self.situation]

    def known_by_situation(self, variables: Mapping[str, SituationVariable]) -> list[list[Cell]]:
        """The knowledge by situation, nearest first.

        A situation with one cell allows no comparison, and is left out.
        """
        by_situation: dict[Key, list[Cell]] = defaultdict(list)
        for cell in self.knowledge:
            by_situation[hashable_key(cell.situation)].append(cell)
        groups = [cells for cells in by_situation.values() if len(cells) > 1]
        return sorted(groups, key=lambda cells: distance(variables, self.situation, cells[0].situation))

    def excluded(self) -> set[Key]:
        """The keys (see `hashable_key`) of the configurations that should not be proposed.

        They are those that this search has tried, queued or dropped, the baseline if it was measured as the control,
        and those known to do harm in this situation.
        """
        harmful = [cell.configuration for cell in self.known_here() if cell.harmful]
        control = [self.baseline] if self.control.count else []
        others = map(hashable_key, [*self.pending, *self.dropped, *harmful, *control])
        return {*(trial.key for trial in self.trials), *others}

    def eligible(self) -> list[tuple[Configuration, Summary]]:
        """The configurations that can be recommended, with their pooled events: completed, never aborted or harmful."""
        stopped = (trial for trial in self.trials if trial.harmful or trial.status == "aborted")
        disqualified = {trial.key for trial in stopped}
        pooled: dict[Key, tuple[Configuration, Summary]] = {}
        for trial in self.trials:
            if trial.status == "completed" and (key := trial.key) not in disqualified:
                ordered, summary = pooled.get(key) or ({n: trial.configuration[n] for n in self.baseline}, Summary())
                pooled[key] = ordered, summary + trial.summary
        return list(pooled.values())

    def best_measured(self, sign: int, or_baseline: bool = False) -> Configuration | None:
        """The eligible configuration with the best mean, preferring those within the guardrails.

        `sign` is the objective's: 1 to minimise, -1 to maximise. With `or_baseline`, the control competes too.
        """
        over = {trial.key for trial in self.trials if trial.over_limit}
        measured = self.eligible()
        if or_baseline and measured and self.control.count:
            measured.append((self.baseline, self.control))
        ranked = [((hashable_key(each) in over, sign * summary.mean), each) for each, summary in measured]
        return min(ranked, key=lambda pair: pair[0])[1] if ranked else None


@dataclass(frozen=True, slots=True)
class Proposal:
    """A configuration that a strategy wants to try. The other fields explain it in the journal."""

    configuration: Configuration
    phase: TrialPhase = "search"
    stage: tuple[str, ...] = ()
    """The parameters that this stage of the search varies."""
    model: Model | None = None
    """The ANOVA model that led to the proposal."""
    samples: int | None = None
    """The candidate's events, within `history.allowance`. By default the remaining trials share it evenly."""

    def normalised(self, conditions: Conditions) -> Proposal:
        """With each inactive parameter at its baseline value, and out of the stage."""
        inactive = conditions.inactive(self.configuration)
        stage = tuple(name for name in self.stage if name not in inactive)
        return replace(self, configuration=conditions.normalised(self.configuration), stage=stage)


class Strategy(ABC):
    """The base class of search strategies. A strategy only proposes; the loop runs the trials and protects the system.

    To add one, extend this class, implement `propose`, and register the class as an entry point:

        [project.entry-points."adaptor.strategies"]
        random = "my_package:RandomSearch"

    A study then selects it with `search.strategy = "random"`.

    The loop reads `budget` when a round opens. It calls `propose` whenever a trial can start and the queue is empty,
    until the budget or the deadline is reached, and then calls `recommend`. Calls never overlap, but may come from
    different threads. One instance may serve several searches, and a resumed run builds a new one. So an answer must
    depend only on the study and the history: draw random numbers from `history.random(self.study.seed)`.

    A strategy may also implement `SurfaceProvider`, to supply the model behind `adaptor predict`.
    """

    def __init__(self, study: Study, space: Space) -> None:
        """`space` has the configurations that may be proposed. Raise InputError if the study does not suit.

        This is also called to check a study, so it should be quick and have no side effects.
        """
        self.study, self.space = study, space
        self.budget = study.search.budget or study.default_budget
        """The most trials that one search proposes. A subclass may set another value in its constructor."""

    @abstractmethod
    def propose(self, history: History) -> Sequence[Proposal]:
        """Returns the next trial, or a batch for the queue.

        Each configuration must have a value for every parameter and pass `space.can_try`. Leave out those in
        `history.excluded()`, unless a repeat is intended. An empty result makes the loop wait for the pending trials,
        or ends the search if there are none.

        The loop gives each inactive parameter its baseline value, and the history holds configurations in that form.
        To see whether a configuration is new, pass it through `space.conditions.normalised` first.
        """

    def recommend(self, history: History) -> Configuration | None:
        """Returns the configuration to confirm: one of `history.eligible()`, the baseline, or None if there is none.

        By default it is the best measured one. In a sweep, the baseline competes too.
        """
        return history.best_measured(self.study.objective.sign, or_baseline=self.study.search.strategy in SWEEPS)


class Surface(Protocol):
    """A response surface: a model of the objective over all configurations, fitted to the measurements."""

    def predict(self, configurations: Sequence[Configuration]) -> tuple[Floats, Floats]:
        """Returns the predicted value of each configuration and its standard deviation, both on the tested scale."""


@runtime_checkable
class SurfaceProvider(Protocol):
    """A strategy that has its own response surface."""

    def surface(self, history: History) -> Surface | None:
        """Returns the surface fitted to this history, or None while too little has been measured."""
