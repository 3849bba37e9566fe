"""The types of parameter. `position` maps a value to the unit interval, and `value_at` maps it back."""

from __future__ import annotations

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from adaptor.core.configuration import Value
from adaptor.study.base import Section

SIGNIFICANT_DIGITS = 6


class _Range(Section):
    low: float = Field(description="The lowest value.")
    high: float = Field(description="The highest value.")
    baseline: float = Field(description="The value that the system has now.")
    log: bool = Field(False, description="Search on a log scale. `low` must then be above 0.")
    ordered: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high})")
        if self.log and self.low <= 0:
            raise ValueError(f"log = true needs low above 0, not {self.low}")
        if not self.low <= self.baseline <= self.high:
            raise ValueError(f"baseline ({self.baseline}) must lie between low ({self.low}) and high ({self.high})")
        return self

    def position(self, value: Value) -> float:
        if self.log:
            return math.log(float(value) / self.low) / math.log(self.high / self.low)
        return (float(value) - self.low) / (self.high - self.low)

    def _number_at(self, position: float) -> float:
        if position <= 0 or position >= 1:
            return self.low if position <= 0 else self.high
        if self.log:
            return self.low * math.pow(self.high / self.low, position)
        return self.low + position * (self.high - self.low)

    def _number_within(self, value: object) -> float | None:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return None
        return value if self.low <= value <= self.high else None


class FloatParameter(_Range):
    type: Literal["float"] = Field(description="Any number in a range.")
    size: ClassVar[float] = math.inf

    def value_at(self, position: float) -> float:
        # People read and copy these values, so round them to the digits that can matter.
        number = self._number_at(position)
        if number in (self.low, self.high):
            return number
        scale = min(number, self.high - self.low) if self.log else self.high - self.low
        rounded = round(number, SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(scale)))
        return min(max(rounded, self.low), self.high)

    def admit(self, value: object) -> float | None:
        """Returns the value in this parameter's type, or None if it is not one of the parameter's values."""
        number = self._number_within(value)
        return None if number is None else float(number)


class IntParameter(_Range):
    type: Literal["int"] = Field(description="A whole number in a range.")
    low: int = Field(description="The lowest value.")
    high: int = Field(description="The highest value.")
    baseline: int = Field(description="The value that the system has now.")

    @property
    def size(self) -> float:
        return self.high - self.low + 1

    def value_at(self, position: float) -> int:
        return round(self._number_at(position))

    def admit(self, value: object) -> int | None:
        number = self._number_within(value)
        return int(number) if number is not None and number == int(number) else None


class ChoiceParameter(Section):
    type: Literal["choice"] = Field(description="One of a list of values.")
    values: tuple[Value, ...] = Field(
        min_length=1, description="The values. A choice of numbers is ordered, and a choice of names is not."
    )
    baseline: Value = Field(description="The value that the system has now.")

    @model_validator(mode="after")
    def _check_values(self) -> Self:
        if len(set(self.values)) < len(self.values):
            raise ValueError("values must all differ; remove the repeated one")
        if self.baseline not in self.values:
            raise ValueError(f"baseline ({self.baseline!r}) must be one of values {list(self.values)}")
        return self

    @property
    def ordered(self) -> bool:
        return not any(isinstance(value, str) for value in self.values)

    @property
    def size(self) -> float:
        return len(self.values)

    @property
    def levels(self) -> list[Value]:
        return sorted(self.values, key=float) if self.ordered else list(self.values)

    def position(self, value: Value) -> float:
        return self.levels.index(value) / max(len(self.values) - 1, 1)

    def value_at(self, position: float) -> Value:
        return self.levels[round(min(max(position, 0), 1) * (len(self.values) - 1))]

    def admit(self, value: object) -> Value | None:
        # A trace cannot tell the name "10" from the number 10, nor "true" from true.
        spellings = (value, str(value), *((str(value).lower(), str(value).upper()) if isinstance(value, bool) else ()))
        matches = (known for spelling in spellings for known in self.values if spelling in (known, str(known)))
        return value if isinstance(value, str) and value in self.values else next(matches, None)


Parameter = Annotated[FloatParameter | IntParameter | ChoiceParameter, Field(discriminator="type")]
