"""The tables of a study file that say how to sample, how to roll out and when to promote."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationError, ValidatorFunctionWrapHandler, field_validator, model_validator
from pydantic.json_schema import SkipJsonSchema

from adaptor.study.adaptive import Adaptive
from adaptor.study.base import Alpha, Name, Section
from adaptor.study.trace_options import TraceSource

Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]

DEFAULT_SAMPLES = 5000
MAX_BASELINE_SAMPLES = 200
"""Where trials have no fixed size, the baseline's first measurement on its own has at most this many events."""


class PriorKnowledge(Section):
    traces: tuple[TraceSource, ...] = Field(
        (),
        description="[Files](traces.md#traces-as-knowledge) with one row per event: each a path, or a table with "
        "`path` and its options.",
    )
    studies: tuple[Name, ...] = Field(
        (), description="Other studies in the same store, with the same metric and transform."
    )


class Sampling(Section):
    samples: Annotated[int, Field(ge=1)] | Literal["adaptive"] = Field(
        DEFAULT_SAMPLES,
        description='Candidate events per trial, or [`"adaptive"`](adaptive-samples.md). By default 5 for a command. '
        "Unless it is set, adaptor may [size the trials](events.md#who-sizes-the-trials) instead.",
    )
    filled_in: SkipJsonSchema[int | None] = Field(None, repr=False)
    """The default in `samples`, if adaptor may size the trials instead. It is a field so that a dump keeps it, and a
    number so that a copy with another `samples` counts as set."""
    warmup: int = Field(
        0,
        ge=0,
        description="Events after each change that are not scored. They still count for "
        "[harm and guardrails](loop.md#guardrails).",
    )
    warmup_seconds: Seconds = Field(0, description="The warm-up also lasts at least [this long](loop.md#time).")
    min_seconds: Seconds = Field(
        0, description="A trial lasts at least [this long](loop.md#time), however fast its events come."
    )
    user: Name | None = Field(
        None,
        description="The field that identifies an event's user. One user's events are treated as dependent. By default "
        "a field named like `user`, `user_id` or `userId`.",
    )
    histograms: tuple[Name, ...] = Field(
        (),
        description="The fields that hold a [histogram](goals.md#histograms) instead of a number. By default the "
        "Prometheus queries that keep the label `le`.",
    )
    adaptive: Adaptive = Field(
        Adaptive(),
        description="The thresholds of the [stopping rule](adaptive-samples.md#branches). It needs `samples = "
        '"adaptive"`.',
    )

    @field_validator("samples", mode="wrap")
    @classmethod
    def _check_samples(cls, value: object, check: ValidatorFunctionWrapHandler) -> object:
        try:
            return check(value)
        except ValidationError:
            raise ValueError('should be a whole number of at least 1, or "adaptive"') from None

    @model_validator(mode="after")
    def _check_adaptive(self) -> Self:
        if not self.is_adaptive and self.adaptive != Adaptive():
            raise ValueError('[sampling.adaptive] needs samples = "adaptive"')
        if self.is_adaptive and self.min_seconds:
            raise ValueError('min_seconds needs a number of samples, since "adaptive" ends a trial as early as it can')
        return self

    @property
    def is_unsized(self) -> bool:
        """Whether `samples` only holds its default, and the study leaves the size of its trials open."""
        return self.samples == self.filled_in

    @property
    def is_adaptive(self) -> bool:
        return self.samples == "adaptive"

    @property
    def max_samples(self) -> int:
        """The maximum number of candidate events in a trial that adaptor does not size."""
        return self.adaptive.thresholds.cap if self.samples == "adaptive" else self.samples

    @property
    def min_samples(self) -> int:
        """The fewest with which such a trial completes."""
        return min(self.adaptive.thresholds.first_look, self.max_samples) if self.is_adaptive else self.max_samples


class Rollout(Section):
    steps: tuple[Annotated[float, Field(gt=0, le=1)], ...] = Field(
        (0.1, 0.2, 0.5),
        min_length=1,
        description="The candidates' share of the traffic at each stage. `[1.0]` changes the whole system at once. It "
        "is the default for a replay, a command, HTTP and the plain protocol, and for `iris`, `active` and `grasp` "
        "except on Kafka.",
    )
    candidates: int | None = Field(
        None,
        ge=1,
        le=16,
        description="The most candidates that [run at once](candidates.md). They divide each step's share and have one "
        "control. By default 3 where adaptor allocates the events and the target can serve several, and otherwise 1.",
    )
    stop_worse: bool = Field(True, description="Abort a candidate that is clearly worse than its control.")
    blocks: int = Field(
        0,
        ge=0,
        description="With `steps = [1.0]`: a search trial takes turns with the baseline in this many blocks each, so "
        "that it has a control. For `worse_by` it is 10 by default, or 5 if a change is slow, but 0 on a test bed.",
    )
    holdback: float = Field(
        0,
        ge=0,
        le=0.5,
        description="While a promotion is watched, this share of the traffic [keeps the former "
        "baseline](loop.md#watching), and is its control. For `worse_by` it is 0.05 by default where traffic is split.",
    )

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if any(earlier >= later for earlier, later in pairwise(self.steps)):
            raise ValueError(f"steps must grow, as in {sorted(set(self.steps))}")
        if self.blocks and self.splits_traffic:
            raise ValueError("blocks is for steps = [1.0]; a trial with a share of the traffic has a control already")
        if (self.candidates or 1) > 1 and not self.splits_traffic:
            raise ValueError(
                "candidates needs traffic that can be split, and steps = [1.0] changes the whole system. Remove the key"
            )
        if self.holdback and not self.splits_traffic:
            raise ValueError("holdback needs traffic that can be split, and steps = [1.0] changes the whole system")
        if 0 < self.holdback < 0.01:
            raise ValueError("holdback should be at least 0.01, since a smaller one takes too long to show harm")
        return self

    @property
    def splits_traffic(self) -> bool:
        return self.steps[0] < 1

    @property
    def control_gets_at_least_half(self) -> bool:
        """Whether the control gets at least as many events as the candidate in the first stage."""
        return self.steps[0] <= 0.5


class Promotion(Section):
    enabled: bool = Field(True, description="false ends the study with the search's best, unconfirmed.")
    alpha: Alpha = Field(0.05, description="The significance level of the one-tailed test.")
    min_effect: float | None = Field(
        None,
        ge=0,
        description="The improvement that a winner must exceed, in the metric's unit after the transform. By default "
        "0.01 (about 1%) under the log transform, else 0.",
    )
    samples: int | None = Field(
        None,
        ge=2,
        description="Fresh events per arm. By default `sampling.samples`, but at least 30; 5000 if that is adaptive. "
        "Where neither is set, see [the confirmation](events.md#the-confirmation). "
        "For a sequential test it is the most, and by default 5000 to 25,000, by the gain that the search saw.",
    )
    sequential: bool = Field(
        False,
        description="true lets the confirmation [stop once its result is clear](loop.md#a-sequential-test). It is the "
        "default unless `samples` or `sampling.samples` is set, or the source has its own default for that. A replay "
        "and a confirmation with a minimum time are never sequential.",
    )
    min_seconds: Seconds | None = Field(
        None,
        description="The confirmation lasts at least [this long](loop.md#time). By default `sampling.min_seconds`, "
        "or twice that if the arms take turns.",
    )
    test: Literal["auto", "welch", "pooled", "mannwhitney"] = Field(
        "auto", description='`"auto"` allows for dependent events; the other tests assume independence.'
    )
    blocks: int = Field(30, ge=2, description="Switchback blocks per arm, if the whole system changes at once.")
    approval: bool = Field(False, description="true makes a winner [wait for an operator](steering.md#approval).")


class Limits(Section):
    events: int | None = Field(None, ge=1, description="A run stops after this many events. The next run resumes.")
    seconds: float | None = Field(None, gt=0, description="A run stops after this many seconds. The next run resumes.")
    harm: float | None = Field(
        None,
        gt=0,
        description="[Caps the total cost](loop.md#rollout) of a search's trials above the baseline's, across runs.",
    )
    silence: float | None = Field(
        None,
        gt=0,
        description="A trial ends as inconclusive after this many seconds without a usable event from an arm. The next "
        "trial waits for an event, and the run ends if none comes within the same time. By default 300 on Kafka, "
        "and 300 or more over HTTP.",
    )
