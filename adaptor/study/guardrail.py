"""A [[guardrails]] table: a bound on a rate, a mean or a percentile, which is absolute or relative to the control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from adaptor.core.arrays import Floats
from adaptor.core.configuration import Value
from adaptor.core.field_names import higher_is_better, lower_is_better
from adaptor.stats.estimation.statistic import Aggregate, Key, Statistic
from adaptor.study.base import Alpha, Name, Section
from adaptor.study.formulas import quantile_of
from adaptor.study.objective import Goal, statistic_name


@dataclass(frozen=True, slots=True)
class Cost:
    """A guardrail's absolute bound, restated as a ceiling on the mean of a cost that each event has.

    A floor is a ceiling on the negative of a mean, or on the complement of a rate. A p99 is at most 200 just when at
    most 1% of the events are above 200.
    """

    label: str
    limit: float
    is_rate: bool
    """Whether each event's cost is 0 or 1."""
    alpha: float
    show: Callable[[float], str]
    """Formats a cost in the terms of `label`."""
    bound: str
    """The limit as a message names it, such as "its limit of 12.0%"."""
    is_floor: bool = False
    """Whether `show` reverses the direction."""


class Guardrail(Section):
    metric: Name = Field(
        description="A field of the events. For a rate it is true, false, 0 or 1, unless `above`, `below` or `equals` "
        "is set."
    )
    limit: float | None = Field(
        None, description="The highest rate, mean or percentile that a candidate may have. Write 12% as 0.12."
    )
    at_least: float | None = Field(None, description="A floor, instead of `limit`: the lowest that it may have.")
    worse_by: float | None = Field(
        None,
        gt=0,
        description="How much [worse than its control](goals.md#guardrails) a candidate may be, as a fraction of the "
        "control's value: 0.1 is 10%. It stands instead of `limit` or `at_least`, or beside one.",
    )
    goal: Goal | None = Field(
        None,
        description="For `worse_by` alone: whether lower or higher is better. By default the objective's goal if the "
        'metric is the same, `"maximize"` for a name such as `throughput`, `tps` or `success`, and else `"minimize"`.',
    )
    statistic: Annotated[str, *statistic_name("rate", "mean")] = Field(
        "rate", description='`"rate"`, `"mean"` for a continuous field, or a percentile such as `"p95"`.'
    )
    above: float | None = Field(None, description="Counts the events whose metric is above this, as in `above = 500`.")
    below: float | None = Field(None, description="Counts the events whose metric is below this.")
    equals: Value | None = Field(None, description='Counts the events whose metric equals this, such as `"error"`.')
    alpha: Alpha = Field(0.05, description="The probability that a trial exactly at the limit is aborted.")
    tolerance: float = Field(
        0.25,
        ge=0,
        description="If the baseline is itself over the limit: the relative increase over the baseline that a "
        "[promotion](loop.md#promotion) must rule out.",
    )
    rule: Literal["calibrated", "paper"] = Field(
        "calibrated",
        description='`"paper"` uses all of `alpha` at each check, so it [aborts far more often](loop.md#guardrails).',
    )

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        conditions = [key for key in ("above", "below", "equals") if getattr(self, key) is not None]
        if len(conditions) > 1:
            raise ValueError(f"give either {conditions[0]} or {conditions[1]}, not both")
        if conditions and self.statistic != "rate":
            raise ValueError(
                f'above, below and equals make a rate; remove them, or remove statistic = "{self.statistic}"'
            )
        if self.rule == "paper" and not self.is_plain:
            raise ValueError('rule = "paper" is only for a rate or a mean with a limit; remove it')
        return self

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        if self.bound is None and self.worse_by is None:
            raise ValueError("limit is missing; add limit, at_least or worse_by")
        if self.limit is not None and self.at_least is not None:
            raise ValueError("give either limit or at_least; for a range, write two guardrails")
        if self.bound is not None and self.goal not in (None, "minimize" if self.sign > 0 else "maximize"):
            raise ValueError(f'goal = "{self.goal}" contradicts {"limit" if self.sign > 0 else "at_least"}; remove it')
        to_limit_a_mean = 'To limit a mean, add statistic = "mean"'
        if self.statistic == "rate" and self.limit is not None and not 0 <= self.limit < 1:
            raise ValueError(f"limit ({self.limit}) is a rate, from 0 to below 1: write 12% as 0.12. {to_limit_a_mean}")
        if self.statistic == "rate" and self.at_least is not None and not 0 < self.at_least <= 1:
            raise ValueError(
                f"at_least ({self.at_least}) is a rate, above 0 and up to 1: write 99% as 0.99. {to_limit_a_mean}"
            )
        if self.worse_by is not None and self.worse_by >= (1 if self.sign < 0 else 5):
            raise ValueError(f"worse_by ({self.worse_by:g}) is a fraction of the control's value: write 10% as 0.1")
        return self

    @property
    def label(self) -> str:
        for word, threshold in (("above", self.above), ("below", self.below)):
            if threshold is not None:
                return f"rate of {self.metric} {word} {threshold:g}"
        if self.equals is not None:
            return f"rate of {self.metric} = {self.equals}"
        return f"{self.metric} {self.statistic}"

    @property
    def quantile(self) -> float | None:
        return quantile_of(self.statistic)

    @property
    def bound(self) -> float | None:
        """The absolute bound: `limit` or `at_least`."""
        return self.at_least if self.limit is None else self.limit

    @property
    def sign(self) -> int:
        """1 where higher is worse, and -1 where lower is."""
        if self.bound is not None:
            return 1 if self.at_least is None else -1
        if self.goal:
            return 1 if self.goal == "minimize" else -1
        return -1 if higher_is_better(self.metric) and not self._counts_cases else 1

    @property
    def is_direction_known(self) -> bool:
        """False if higher is taken to be worse only because nothing says otherwise."""
        is_stated = self.bound is not None or self.goal is not None or self._counts_cases
        return is_stated or self.sign < 0 or lower_is_better(self.metric)

    @property
    def _counts_cases(self) -> bool:
        return (self.above, self.below, self.equals) != (None, None, None)

    @property
    def is_plain(self) -> bool:
        """Whether it is only a ceiling on a rate or a mean, so that it is its own cost."""
        return self.limit is not None and self.worse_by is None and self.quantile is None

    @property
    def alpha_of_each_bound(self) -> float:
        """A guardrail with an absolute and a relative bound shares its chance of a false abort between them."""
        return self.alpha if self.bound is None or self.worse_by is None else self.alpha / 2

    @property
    def requirement(self) -> str:
        """As in "at most 200, and at most 10% above the control"."""
        absolute = f"at {'most' if self.sign > 0 else 'least'} {self.show(self.bound or 0.0)}"
        relative = f"at most {100 * (self.worse_by or 0):.4g}% {'above' if self.sign > 0 else 'below'} the control"
        return ", and ".join([absolute] * (self.bound is not None) + [relative] * (self.worse_by is not None))

    def threshold(self, control: float | None) -> float | None:
        """The worst value that a candidate may have beside a control with this one. None if that is not known."""
        bounds = [] if self.bound is None else [self.bound]
        if self.worse_by and control is not None:
            bounds.append(control + self.sign * self.worse_by * abs(control))
        return min(bounds, key=lambda bound: self.sign * bound, default=None)

    def show(self, value: float) -> str:
        if self.statistic != "rate":
            return f"{value:.4g}"
        # An error rate of 0.02%, or an availability of 99.95%, needs more than one decimal.
        return f"{value:.1%}" if value in (0, 1) or 0.001 <= value <= 0.999 else f"{100 * value:.4g}%"

    def column_key(self, index: int) -> Key:
        """Names its column among the observations. A rate has its own, under the guardrail's index in its list."""
        return index if self.statistic == "rate" else self.metric

    def compiled(self, index: int) -> Statistic:
        """Its rate, mean or percentile, as a statistic of that column."""
        return Statistic(f"the {self.label}", (Aggregate(self.column_key(index), self.quantile),))

    def as_costs(self, values: Floats) -> Floats:
        """Turns each event's value, or for a percentile its share above the bound, into its value of the `Cost`."""
        if self.sign > 0:
            return values
        return -values if self.statistic == "mean" else 1 - values

    def cost(self, is_histogram: bool = False) -> Cost | None:
        """None without an absolute bound. A histogram's cost is the share of its observations beyond the bound."""
        if (bound := self.bound) is None:
            return None
        alpha, is_rate = self.alpha_of_each_bound, self.statistic == "rate"
        if (quantile := self.quantile) is not None:
            side, limit = ("above", round(1 - quantile, 12)) if self.sign > 0 else ("below", quantile)
            label = f"rate of {self.metric} {side} {bound:.10g}"
            allowed = f"the {100 * limit:.4g}% that a {self.statistic} of {self.show(bound)} allows"
            return Cost(label, limit, not is_histogram, alpha, lambda rate: f"{100 * rate:.3g}%", allowed)
        if self.sign > 0:
            return Cost(self.label, bound, is_rate, alpha, self.show, f"its limit of {self.show(bound)}")
        offset = float(is_rate)
        limit = round(offset - bound, 12) if is_rate else -bound
        floor = f"its floor of {self.show(bound)}"
        return Cost(self.label, limit, is_rate, alpha, lambda cost: self.show(offset - cost), floor, is_floor=True)
