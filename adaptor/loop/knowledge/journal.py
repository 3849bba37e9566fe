"""The journal's entries, which record every decision of the loop in order. Their JSON is part of the stored format."""

from __future__ import annotations

from datetime import datetime
from itertools import accumulate
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.reasons import Reason
from adaptor.loop.knowledge.actions import Action
from adaptor.loop.knowledge.format_1 import with_codes
from adaptor.loop.knowledge.tags import CONTROL, trial_tag
from adaptor.search.base import TrialPhase, TrialStatus
from adaptor.search.forecast import Forecast
from adaptor.search.recorded_space import RecordedSpace
from adaptor.stats.anova.model import Cell, Model
from adaptor.stats.inference.attrition import Attrition
from adaptor.stats.inference.comparison import Contrast
from adaptor.stats.inference.verdict import Verdict
from adaptor.stats.stopping import Stop
from adaptor.stats.summary import Summary

RULES = 2
"""The version of the decision rules. Raise it when the same events could lead to another entry than before."""


class JournalModel(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")


class Step(JournalModel):
    """One step of a rollout, at one share.

    It ends once each arm has this many scored events of this step. Late events of a smaller share do not count for it.
    """

    share: float
    candidate: int
    control: int
    warmup: int
    warmup_seconds: float = 0.0
    seconds: float = 0.0
    """The step also lasts at least this long after its warm-up."""
    look: bool = False
    """Whether a sequential confirmation is tested after this step."""

    @property
    def is_ramp(self) -> bool:
        """Whether it splits the traffic and waits only for the candidate. A confirmation does not test such a step."""
        return 0 < self.share < 1 and not self.control


class GuardrailReading(JournalModel):
    """A trial's measurements of one guardrail. Each summary's mean is the guardrail's rate, mean or percentile."""

    label: str
    limit: float | None
    """The worst value that the candidate may have. With `worse_by` it follows the baseline, and is None without one."""
    candidate: Summary
    control: Summary
    baseline: Summary
    """The control's events, and the baseline's earlier ones if the trial has too little control of its own."""
    dependence: float = 1.0
    """The autocorrelation time: how many consecutive events carry the information of one independent event."""
    path: tuple[tuple[int, float, float], ...] = ()
    """The candidate's summary at some of the looks: its count, mean and squares."""
    is_floor: bool = False
    """Whether lower values are worse."""
    cost: GuardrailReading | None = None
    """The reading of the absolute bound's `Cost`, unless the guardrail is a plain ceiling, which is its own cost."""

    def is_beyond(self, value: float, bound: float | None = None) -> bool:
        """Whether the value is worse than the bound, which by default is the limit."""
        bound = self.limit if bound is None else bound
        return bound is not None and (value < bound if self.is_floor else value > bound)

    @property
    def is_over_limit(self) -> bool:
        """Whether the candidate measured worse than its limit, though perhaps on too few events for an abort."""
        return bool(self.candidate.count) and self.is_beyond(self.candidate.mean)


class WindowLevel(JournalModel):
    """The loss in one window of the drift monitor: its mean, standard deviation, standard error and design effect."""

    mean: float
    spread: float
    error: float
    dependence: float


class ArmRecord(JournalModel):
    """For a percentile or a formula, each summary is of pseudo-values, so its mean is the objective's value."""

    tested: Summary
    """The objective on the tested scale."""
    plain: Summary
    unscored: int
    """Events that were rejected, or came from another situation."""
    quantiles: tuple[float, ...] = ()
    """At 5, 25, 50, 75 and 95%, on the metric's own scale. In a large trial they come from a systematic sample."""
    exposed: Summary = Summary()
    """The objective of every event that has one, on its own scale. It includes the warm-up and other situations."""
    zeros: int = 0
    """Events that the log transform could not score."""
    repeats: int = 0
    """Scored events that only repeated the reading before them."""
    recorded: dict[str, float] = {}
    """The value of each item of the study's `record` that the arm's scored events define."""

    @property
    def attrition(self) -> Attrition:
        return Attrition(self.unscored, self.unscored + self.plain.count, self.zeros)


class LateEvents(JournalModel):
    """A candidate's events that arrived after its trial had ended."""

    trial: int
    exposed: Summary
    """As in `ArmRecord`. For a percentile or a formula, only its count has a meaning."""
    costs: tuple[Summary, ...]
    """Each guardrail's `Cost`. It is empty for a guardrail without an absolute bound."""


class QueuedTrial(JournalModel):
    """A trial that waits in the queue. The command line calls it a job."""

    number: int
    configuration: Configuration
    phase: TrialPhase = "search"
    stage: tuple[str, ...] = ()
    by_hand: bool = False
    samples: int | None = None
    """The size that the strategy asked for, if it did."""


class Membership(JournalModel):
    """A trial's place in a group, whose members divide each step's share and have one control."""

    group: int
    """The number of the group's first trial."""
    start: float
    """Its users' draws begin here, which leaves each member room to grow."""
    portion: float
    """Its fraction of each step's share."""


class Stamp(JournalModel):
    position: int
    """The number of events that the study had received."""
    rejected: int
    time: float


class _Entry(JournalModel):
    at: Stamp


class RoundOpened(_Entry):
    """A round begins: every situation gets a new search, under this definition of the study."""

    kind: Literal["round_opened"] = "round_opened"
    definition: dict[str, Any]
    budget: int
    knowledge: tuple[Cell, ...]
    notes: tuple[str, ...]
    offers: tuple[RecordedSpace, ...]


class RunStarted(_Entry):
    kind: Literal["run_started"] = "run_started"
    watch: bool
    harm: float | None
    workers: int = 1
    candidates: int = 1
    """The most trials in a group."""
    deadline: float | datetime | None = None
    rules: int = 1
    """The version of the decision rules that this run applies."""


class RunEnded(_Entry):
    kind: Literal["run_ended"] = "run_ended"
    reason: str
    code: Reason = Reason.STOPPED


class Held(_Entry):
    """A hold begins: the system cannot be observed, so it gets the baseline, and any open trial waits."""

    kind: Literal["held"] = "held"
    reason: str


class Released(_Entry):
    kind: Literal["released"] = "released"


class Undelivered(_Entry):
    """A directive did not reach the system, which may still have an earlier one."""

    kind: Literal["undelivered"] = "undelivered"
    reason: str


class Delivered(_Entry):
    kind: Literal["delivered"] = "delivered"


class Acted(_Entry):
    """An operator's action has reached the loop. What it changed follows in entries of their own."""

    kind: Literal["acted"] = "acted"
    number: int
    action: Action | None
    """None if it could not be read."""
    refusal: str | None


class Paused(_Entry):
    kind: Literal["paused"] = "paused"


class Resumed(_Entry):
    kind: Literal["resumed"] = "resumed"


class Noted(_Entry):
    kind: Literal["noted"] = "noted"
    note: str


class SituationEntered(_Entry):
    kind: Literal["situation_entered"] = "situation_entered"
    situation: Situation


class ModelFitted(_Entry):
    kind: Literal["model_fitted"] = "model_fitted"
    model: Model


class Queued(_Entry):
    """Replaces the situation's whole queue."""

    kind: Literal["queued"] = "queued"
    situation: Situation
    jobs: tuple[QueuedTrial, ...]
    dropped: tuple[Configuration, ...] = ()


class Forecasted(_Entry):
    """A sweep's promising jobs no longer fit before its deadline, or fit again."""

    kind: Literal["forecasted"] = "forecasted"
    situation: Situation
    forecast: Forecast


class PlanAccepted(_Entry):
    """The strategy's jobs leave the queue, and the strategy plans the rest with this share of exploitation."""

    kind: Literal["plan_accepted"] = "plan_accepted"
    situation: Situation
    exploitation: float


class TrialStarted(_Entry):
    kind: Literal["trial_started"] = "trial_started"
    trial: int
    situation: Situation
    configuration: Configuration
    baseline: Configuration
    phase: TrialPhase
    stage: tuple[str, ...]
    recheck: bool
    """Whether the candidate is the former baseline, which is tested against a promotion that is in doubt."""
    steps: tuple[Step, ...]
    levels: tuple[float, ...]
    """For each guardrail, the significance level of one look."""
    job: int | None = None
    by_hand: bool = False
    member: Membership | None = None

    @property
    def group(self) -> int:
        """The trial whose number its control's tags have: the first of its group, or itself."""
        return self.member.group if self.member else self.trial

    @property
    def portion(self) -> float:
        return self.member.portion if self.member else 1.0

    def share_at(self, step: int) -> float:
        """Its own candidate's share of the traffic. A step's `share` is that of its whole group."""
        return self.steps[step].share * self.portion

    def tag(self, step: int, arm: int) -> str:
        return trial_tag(self.group if arm == CONTROL else self.trial, step, arm)

    @property
    def samples(self) -> int:
        """The number of candidate events that the trial plans for."""
        return sum(step.candidate for step in self.steps)

    @property
    def looks(self) -> dict[int, float]:
        """The steps after which a sequential confirmation is tested, each with its fraction of the planned events."""
        counts = list(accumulate(step.candidate * (not step.is_ramp) for step in self.steps))
        return {step: count / counts[-1] for step, count in enumerate(counts) if self.steps[step].look}


class StepStarted(_Entry):
    kind: Literal["step_started"] = "step_started"
    trial: int
    step: int


class Elapsed(_Entry):
    """A step has been in force for this much more time. With `warm_up`, its `warmup_seconds` are over."""

    kind: Literal["elapsed"] = "elapsed"
    trial: int | None
    """None for the warm-up of a watched baseline."""
    step: int
    seconds: float
    warm_up: bool


class RanShort(_Entry):
    """A replay ran out of events. These many were left of each arm."""

    kind: Literal["ran_short"] = "ran_short"
    control: int
    candidate: int


class TrialEnded(_Entry):
    kind: Literal["trial_ended"] = "trial_ended"
    trial: int
    status: TrialStatus
    reason: str | None
    harmful: bool
    candidate: ArmRecord
    control: ArmRecord
    contrast: Contrast | None
    readings: tuple[GuardrailReading, ...]
    stop: Stop | None
    """Why the adaptive stopping rule ended the trial, if it did."""
    verdict: Verdict | None
    """Only a confirmation has one."""
    stderr: str | None = None
    code: Reason = Reason.COMPLETED
    harm: float | None = None
    """What the candidate cost beyond its own control, step by step. None if the trial had no control."""
    varying: tuple[str, ...] = ()
    """Situation variables that varied from request to request."""
    late: tuple[LateEvents, ...] = ()
    """Those of earlier trials, since the last of these entries. Only a search that counts its events has them."""


class SearchEnded(_Entry):
    kind: Literal["search_ended"] = "search_ended"
    situation: Situation
    best: Configuration | None
    reason: str | None = None
    """Why it ended before it had done its work, if it did."""


class ApprovalAsked(_Entry):
    """A candidate has won this confirmation, and waits for an operator."""

    kind: Literal["approval_asked"] = "approval_asked"
    situation: Situation
    trial: int
    configuration: Configuration
    verdict: Verdict


class Concluded(_Entry):
    """The situation needs no more trials in this round."""

    kind: Literal["concluded"] = "concluded"
    situation: Situation
    verdict: Verdict


class Promoted(_Entry):
    kind: Literal["promoted"] = "promoted"
    situation: Situation
    configuration: Configuration


class Watching(_Entry):
    """A checkpoint of the drift monitor, which has watched the situation's baseline for this many windows."""

    kind: Literal["watching"] = "watching"
    situation: Situation
    windows: int = 0
    reference: WindowLevel | None = None
    run: int = 0
    """The number of consecutive windows that were worse than the reference, or if it is negative, better."""
    holdback: float = 0.0
    """The share of the traffic that keeps the former baseline, as the control."""
    breaches: int = 0
    """Without a holdback, the number of consecutive windows in which a relative guardrail seemed to be broken."""
    reason: str | None = None
    """Why the holdback has just ended, if it has."""


class Alarmed(_Entry):
    kind: Literal["alarmed"] = "alarmed"
    situation: Situation
    cause: Literal["harm", "failure", "worse", "better"]
    reason: str


class RolledBack(_Entry):
    kind: Literal["rolled_back"] = "rolled_back"
    situation: Situation
    undone: Configuration
    configuration: Configuration
    """The baseline from now on."""
    reason: str
    by_hand: bool = False


class Reopened(_Entry):
    """The situation gets a new search."""

    kind: Literal["reopened"] = "reopened"
    situation: Situation
    by_hand: bool = False
    """Whether the new search only tries what an operator has proposed."""


Entry = (
    RoundOpened
    | RunStarted
    | RunEnded
    | Held
    | Released
    | Undelivered
    | Delivered
    | Acted
    | Paused
    | Resumed
    | Noted
    | SituationEntered
    | ModelFitted
    | Queued
    | Forecasted
    | PlanAccepted
    | TrialStarted
    | StepStarted
    | Elapsed
    | RanShort
    | TrialEnded
    | SearchEnded
    | ApprovalAsked
    | Concluded
    | Promoted
    | Watching
    | Alarmed
    | RolledBack
    | Reopened
)

_ENTRY: TypeAdapter[Entry] = TypeAdapter(Annotated[Entry, Field(discriminator="kind")])


def parse_entry(document: str) -> Entry:
    return with_codes(_ENTRY.validate_json(document))
