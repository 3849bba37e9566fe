"""The tables of a study, and the values that follow from them. `Study` adds the checks across tables."""

from __future__ import annotations

from dataclasses import dataclass

from pydantic import Field, PrivateAttr

from adaptor.core.events import SECONDS_FIELD
from adaptor.stats.estimation.statistic import Statistic
from adaptor.stats.inference.guardrails import events_to_bound
from adaptor.study.base import Name, Section
from adaptor.study.formulas import recorded_statistic
from adaptor.study.guardrail import Cost, Guardrail
from adaptor.study.objective import Objective
from adaptor.study.operations import Operations
from adaptor.study.parallel import Parallel
from adaptor.study.parameters import Parameter
from adaptor.study.search import ALLOCATING, Search
from adaptor.study.sections import (
    DEFAULT_SAMPLES,
    MAX_BASELINE_SAMPLES,
    Limits,
    PriorKnowledge,
    Promotion,
    Rollout,
    Sampling,
)
from adaptor.study.situations import SituationVariable
from adaptor.study.store import SqliteSettings, StoreSettings
from adaptor.study.target import ApplyTable, MeasureTable, TargetTable

MAX_CONFIRMATION_GROWTH = 5
"""For a small gain, a sequential confirmation may take this many times the events of a fixed one."""
MIN_CONFIRMATION = 30
GUARDRAIL_ROOM = 3
"""This many times the fewest events can show that a rate is within its limit although some of them are bad."""
MAX_GUARDRAIL_GROWTH = 10
"""A guardrail makes a default confirmation at most this many times as large."""
DEFAULT_EVENTS = 40_000
DEFAULT_TRIALS = 12


@dataclass(frozen=True, slots=True)
class SourceCosts:
    """The target's `Capabilities` that size trials. The journal keeps them, since it does not keep the target."""

    default_samples: int | None = None
    switch_seconds: float = 0.0


class StudyTables(Section):
    _source_costs: SourceCosts = PrivateAttr(SourceCosts())

    name: Name = Field(description="Identifies the study in its store, and to the system's clients.")
    seed: int = Field(0, ge=0, description="Repeats the search and the draw of the arms.")
    watch: bool = Field(False, description="true [keeps adapting](loop.md#watching) until the run is stopped.")
    parameters: dict[Name, Parameter] = Field(min_length=1, description="The settings to tune, each under its name.")
    objective: Objective = Field(description="What to improve.")
    guardrails: tuple[Guardrail, ...] = Field(
        (), description="Limits on other metrics. A trial that breaks one is aborted."
    )
    record: tuple[Name, ...] = Field(
        (),
        max_length=32,
        description="Further metrics to [record for each trial](goals.md#trade-offs): a field, for its mean, or "
        'a formula such as `"p99(latency_ms)"`. They decide nothing.',
    )
    situation: dict[Name, SituationVariable] = Field(
        default_factory=dict,
        description="Fields of the events that describe conditions of the whole system, which can be observed but "
        "not set. Each situation has its own model, search and baseline. A field that [varies from request to "
        "request](loop.md#situations), such as a user's region, is not one.",
    )
    knowledge: PriorKnowledge = Field(
        PriorKnowledge(), description="What is known already. It is read when a search begins, and kept in the journal."
    )
    search: Search = Field(Search(), description="How candidates are chosen.")
    sampling: Sampling = Field(Sampling(), description="How many events a trial takes.")
    rollout: Rollout = Field(Rollout(), description="How much of the traffic a candidate gets.")
    promotion: Promotion = Field(
        Promotion(),
        description="The confirmation on fresh events that decides whether the search's best becomes the baseline.",
    )
    limits: Limits = Field(Limits(), description="When a run, a search or a trial ends early.")
    target: TargetTable | None = Field(
        None,
        description="How adaptor reaches a system that is both configured and measured in one way. It is the short "
        "form of `[apply]` and `[measure]`.",
    )
    apply: ApplyTable | None = Field(None, description="How a configuration is put in force.")
    measure: MeasureTable | None = Field(
        None, description="Where the events come from. It or `[target]` is required unless a function is passed."
    )
    parallel: Parallel = Field(
        Parallel(),
        description="How many [trials run side by side](test-beds.md#trials-side-by-side), for a command, a function "
        "or CrowdNav.",
    )
    store: StoreSettings = Field(
        SqliteSettings(), description="[Where the journal and the events are kept](stores.md). By default SQLite."
    )
    operations: Operations = Field(Operations(), description="The [metrics, log and webhook](operations.md) of a run.")

    @property
    def statistic(self) -> Statistic:
        """The objective as a function of the events."""
        return self.objective.compiled(self.parameters)

    @property
    def recorded(self) -> dict[str, Statistic]:
        return {text: recorded_statistic(text, self.parameters) for text in self.record}

    @property
    def required_fields(self) -> list[str]:
        """The fields without which an event cannot be scored: the objective's, the guardrails' and the situation's."""
        guarded = (guardrail.metric for guardrail in self.guardrails)
        return list(dict.fromkeys([*map(str, self.statistic.fields), *guarded, *self.situation]))

    @property
    def fields(self) -> list[str]:
        """The required fields, followed by those that are only recorded."""
        recorded = (str(field) for statistic in self.recorded.values() for field in statistic.fields)
        return list(dict.fromkeys([*self.required_fields, *recorded]))

    @property
    def reads_seconds(self) -> bool:
        return SECONDS_FIELD in self.fields

    @property
    def has_relative_guardrail(self) -> bool:
        return any(guardrail.worse_by for guardrail in self.guardrails)

    @property
    def has_only_plain_goals(self) -> bool:
        """Whether running sums can test every goal: a mean as the objective, and ceilings on rates or means."""
        return self.objective.is_mean and all(each.is_plain for each in self.guardrails)

    def cost_of(self, guardrail: Guardrail) -> Cost | None:
        return guardrail.cost(is_histogram=guardrail.metric in self.sampling.histograms)

    @property
    def allocates_events(self) -> bool:
        """Whether adaptor sizes the search's trials, and not `sampling.samples`."""
        search = self.search
        is_default = search.budget is None and search.strategy in ALLOCATING
        return self.sampling.is_unsized and (search.events is not None or is_default)

    @property
    def source_costs(self) -> SourceCosts:
        return self._source_costs

    @property
    def search_events(self) -> int | None:
        """The events that one search may use: `search.events` or its default. None if only trials are counted."""
        if self.search.events or not self.allocates_events:
            return self.search.events
        samples = self._source_costs.default_samples
        return DEFAULT_TRIALS * samples if samples else DEFAULT_EVENTS

    @property
    def default_budget(self) -> int:
        """The trials of a strategy that has no number of its own."""
        if self.search.events and not self.allocates_events:
            return max(self.search.events // self.sampling.min_samples, 1)
        return DEFAULT_TRIALS

    @property
    def trial_samples(self) -> int:
        """The most candidate events in a trial, or where adaptor sizes them, an even share for one of a few trials."""
        if self.allocates_events:
            return max((self.search_events or 0) // DEFAULT_TRIALS, 1)
        return self.sampling.max_samples

    @property
    def baseline_samples(self) -> int:
        """The number of events with which the baseline is measured on its own, without a candidate."""
        is_fixed = not (self.allocates_events or self.sampling.is_adaptive)
        return self.trial_samples if is_fixed else min(self.trial_samples, MAX_BASELINE_SAMPLES)

    @property
    def min_effect(self) -> float:
        if self.promotion.min_effect is not None:
            return self.promotion.min_effect
        return 0.01 if self.objective.transform == "log" else 0.0

    def events_to_show(self, guardrail: Guardrail) -> int:
        """The fewest events that can show a rate to be within its bound, if none is bad. 0 for other guardrails."""
        cost = self.cost_of(guardrail)
        return events_to_bound(cost.limit, cost.alpha) if cost and cost.is_rate and 0 < cost.limit < 1 else 0

    @property
    def usual_confirmation_samples(self) -> int:
        """The events of each arm, before any guardrail asks for more."""
        samples = DEFAULT_SAMPLES if self.sampling.is_adaptive else self.sampling.max_samples
        if self.allocates_events:
            samples = self._source_costs.default_samples or DEFAULT_SAMPLES
        return self.promotion.samples or max(samples, MIN_CONFIRMATION)

    @property
    def confirmation_samples(self) -> int:
        """Where the user has set no size, it grows if the usual one could never show that a guardrail holds."""
        usual = self.usual_confirmation_samples
        is_default = self.allocates_events or self.confirms_sequentially or self._source_costs.default_samples
        if self.promotion.samples or not is_default:
            return usual
        most, fewest = MAX_GUARDRAIL_GROWTH * usual, max(map(self.events_to_show, self.guardrails), default=0)
        # If even the most cannot show it, more events would be wasted. `Study.cautions` then says so.
        return min(GUARDRAIL_ROOM * fewest, most) if usual < fewest <= most else usual

    @property
    def confirms_sequentially(self) -> bool:
        return self.promotion.sequential and not self.confirmation_seconds

    @property
    def max_confirmation_samples(self) -> int:
        is_sized = self.confirms_sequentially and not self.promotion.samples
        return max(MAX_CONFIRMATION_GROWTH * self.usual_confirmation_samples * is_sized, self.confirmation_samples)

    @property
    def confirmation_seconds(self) -> float:
        if self.promotion.min_seconds is not None:
            return self.promotion.min_seconds
        return self.sampling.min_seconds * (1 if self.rollout.splits_traffic else 2)
