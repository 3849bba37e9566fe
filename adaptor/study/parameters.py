"""The types of parameter. `position` maps a value to the unit interval, and `value_at` maps it back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

from pydantic import Field, StrictBool, field_validator, model_validator

from adaptor.core.configuration import Value
from adaptor.study.base import Section

SIGNIFICANT_DIGITS = 6
STEP_TOLERANCE = 1e-6
"""A number that is within this fraction of a step from a value counts as that value."""
MIN_STEP = 1e-9
"""The smallest step of a float, relative to its magnitude. Rounding errors would blur a smaller one."""


class _Parameter(Section):
    when: dict[str, Value | tuple[Value, ...]] = Field(
        default_factory=dict,
        description="Makes it [conditional](search.md#conditional-parameters): active only while each named parameter "
        'has one of these values, as in `{ policy = ["lfu"] }`. While inactive, it is passed with its baseline value.',
    )

    @field_validator("when", mode="before")
    @classmethod
    def _check_when(cls, when: object) -> object:
        for parent, given in when.items() if isinstance(when, Mapping) else ():
            if not all(isinstance(each, Value) for each in (given if isinstance(given, list | tuple) else [given])):
                raise ValueError(f"{parent} should have a value or a list of values, such as [1, 2]")
        return when


class _Range(_Parameter):
    low: float = Field(description="The lowest value.")
    high: float = Field(description="The highest value.")
    baseline: float = Field(description="The value that the system has now.")
    log: bool = Field(False, description="Search on a log scale. `low` must then be above 0.")
    step: float | None = Field(
        None, gt=0, description="Allows only `low` plus multiples of this. `high` and `baseline` must be among them."
    )
    ordered: ClassVar[bool] = True

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"low ({self.low}) must be below high ({self.high})")
        if self.log and self.low <= 0:
            raise ValueError(f"log = true needs low above 0, not {self.low}")
        if not self.low <= self.baseline <= self.high:
            raise ValueError(f"baseline ({self.baseline}) must lie between low ({self.low}) and high ({self.high})")
        if self.step:
            self._check_step(self.step)
        return self

    def _check_step(self, step: float) -> None:
        if isinstance(step, float) and step < MIN_STEP * max(abs(self.low), abs(self.high)):
            raise ValueError(f"step ({step}) is too small for a range of this magnitude; remove it")
        if step > (self.high - self.low) * (1 + STEP_TOLERANCE):
            raise ValueError(f"step ({step}) must be at most high minus low")
        for key, value in (("baseline", self.baseline), ("high", self.high)):
            if (steps := self._steps_to(value)).denominator != 1:
                below, above = self.value_after(math.floor(steps)), self.value_after(math.ceil(steps))
                fix = "Change low or step" if key == "baseline" else "Use one of them"
                raise ValueError(
                    f"{key} ({value}) must be low ({self.low}) plus a multiple of step ({step}), "
                    f"as {below} and {above} are. {fix}"
                )

    @property
    def size(self) -> float:
        """The number of values."""
        return round((self.high - self.low) / self.step) + 1 if self.step else math.inf

    @property
    def domain(self) -> str:
        """The values in words, for a message."""
        is_whole = isinstance(self.step, int)
        steps = f" in steps of {self.step}" if self.step and not (is_whole and self.step == 1) else ""
        return f"a {'whole ' if is_whole else ''}number from {self.low} to {self.high}{steps}"

    def value_after(self, steps: int) -> float:
        """`low` plus this many steps, in decimal arithmetic, so that three steps of 0.1 are 0.3."""
        if isinstance(self.step, int):
            return self.low + steps * self.step
        return float(Fraction(str(self.low)) + steps * Fraction(str(self.step)))

    def _steps_to(self, value: float) -> Fraction:
        return (Fraction(str(value)) - Fraction(str(self.low))) / Fraction(str(self.step))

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

    def value_at(self, position: float) -> float:
        # People read and copy these values, so round them to the digits that can matter.
        number = self._number_at(position)
        if self.step:
            return self.value_after(round((number - self.low) / self.step))
        if number in (self.low, self.high):
            return number
        scale = min(number, self.high - self.low) if self.log else self.high - self.low
        rounded = round(number, SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(scale)))
        return min(max(rounded, self.low), self.high)

    def admit(self, value: object) -> float | None:
        """Returns the value in this parameter's type, or None if it is not one of the parameter's values."""
        number = self._number_within(value)
        if number is None or not self.step:
            return None if number is None else float(number)
        steps = (number - self.low) / self.step
        return self.value_after(round(steps)) if abs(steps - round(steps)) <= STEP_TOLERANCE else None


class IntParameter(_Range):
    type: Literal["int"] = Field(description="A whole number in a range.")
    low: int = Field(description="The lowest value.")
    high: int = Field(description="The highest value.")
    baseline: int = Field(description="The value that the system has now.")
    step: int = Field(
        1, ge=1, description="Allows only `low` plus multiples of this. `high` and `baseline` must be among them."
    )

    def value_at(self, position: float) -> int:
        offset = self.low % self.step
        return offset + self.step * round((self._number_at(position) - offset) / self.step)

    def admit(self, value: object) -> int | None:
        number = self._number_within(value)
        is_value = number is not None and number == int(number) and not (int(number) - self.low) % self.step
        return int(number) if number is not None and is_value else None


class ListedParameter(_Parameter):
    """The base class of the parameters whose values are listed: choices and bools."""

    if TYPE_CHECKING:

        @property
        def values(self) -> tuple[Value, ...]: ...

    @property
    def domain(self) -> str:
        """The values in words, for a message."""
        return f"one of {', '.join(map(repr, self.values))}"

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


class ChoiceParameter(ListedParameter):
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


class BoolParameter(ListedParameter):
    type: Literal["bool"] = Field(description="true or false.")
    baseline: StrictBool = Field(description="The value that the system has now.")

    @property
    def values(self) -> tuple[Value, ...]:
        return False, True

    @property
    def domain(self) -> str:
        return "true or false"


Parameter = Annotated[FloatParameter | IntParameter | ChoiceParameter | BoolParameter, Field(discriminator="type")]
