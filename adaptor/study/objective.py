"""The [objective] table: what a study improves."""

from __future__ import annotations

from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, WithJsonSchema, model_validator

from adaptor.stats.estimation.statistic import Statistic
from adaptor.study.base import Name, Section
from adaptor.study.formulas import PERCENTILE, field_statistic, formula_statistic, quantile_of

Goal = Literal["minimize", "maximize"]


def statistic_name(*others: str) -> tuple[AfterValidator, WithJsonSchema]:
    """The annotations of a key that names a statistic: a percentile, or one of `others`."""

    def check(name: str) -> str:
        if name not in others and quantile_of(name) is None:
            advice = 'a percentile such as "p50" (the median), "p99" or "p99.9"'
            raise ValueError(f"""should be "{'", "'.join(others)}" or {advice}, not "{name}\"""")
        return name

    forms = [{"enum": list(others), "type": "string"}, {"pattern": f"^{PERCENTILE}$", "type": "string"}]
    return AfterValidator(check), WithJsonSchema({"anyOf": forms})


class Objective(Section):
    metric: Name | None = Field(
        None, description="A field of the events; `a.b` names a field of a nested object. Give it or `formula`."
    )
    statistic: Annotated[str, *statistic_name("mean")] = Field(
        "mean", description='`"mean"`, or a [percentile](goals.md#percentiles) such as `"p50"`, `"p99"` or `"p99.9"`.'
    )
    formula: Name | None = Field(
        None,
        description='A [formula](goals.md#formulas) such as `"sum(requests) / sum(cpu_seconds)"`, instead of `metric` '
        "and `statistic`.",
    )
    goal: Goal = Field("minimize", description="Whether lower or higher is better.")
    transform: Literal["none", "log"] = Field(
        "none",
        description='`"log"` tests the logarithm, which suits skewed metrics such as latency. That is each '
        "event's logarithm for a mean, and the result's for a percentile or a formula.",
    )

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.metric is None and self.formula is None:
            raise ValueError('metric is missing; add metric = "latency", or a formula')
        if self.formula and (self.metric or self.statistic != "mean"):
            raise ValueError("formula stands instead of metric and statistic; remove them, or remove the formula")
        return self

    @property
    def sign(self) -> int:
        """1 or -1: the factor that turns the transformed metric into a loss, for which lower is better."""
        return 1 if self.goal == "minimize" else -1

    @property
    def is_mean(self) -> bool:
        """Whether it is one metric's mean, so that each event has a value of the objective."""
        return self.formula is None and self.statistic == "mean"

    @property
    def logs_events(self) -> bool:
        """Whether each event's logarithm is taken, so that only values above 0 can be scored."""
        return self.is_mean and self.transform == "log"

    @property
    def label(self) -> str:
        """For people: "latency_ms" for a mean, "latency_ms p99" for a percentile, or the formula."""
        return self.formula or (f"{self.metric}" if self.is_mean else f"{self.metric} {self.statistic}")

    @property
    def subject(self) -> str:
        """What a verdict is about, as in "the p99 of latency_ms"."""
        return self.formula or f"the {'geometric ' * self.logs_events}{self.statistic} of {self.metric}"

    def compiled(self, parameters: Collection[str] = ()) -> Statistic:
        """Raises InputError for a wrong formula. `Study.statistic` is this for the study's parameters."""
        if self.formula:
            return formula_statistic(self.formula, parameters)
        return field_statistic(self.label if self.metric is None else self.metric, self.statistic)
