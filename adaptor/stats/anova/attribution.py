"""What a search's trials say about each parameter: whether it matters, and its part of the best trial's gain."""

from __future__ import annotations

from dataclasses import dataclass

from adaptor.core.configuration import Value

CREDIBILITY = 0.9
"""The probability that an interval holds the true value."""
MIN_PROBABILITY = 0.95
"""From this probability on, a parameter is said to matter."""


@dataclass(frozen=True, slots=True)
class Difference:
    """A change of the objective on the tested scale: its posterior mean and credible interval."""

    mean: float
    interval: tuple[float, float]

    @property
    def is_clear(self) -> bool:
        """Whether the interval excludes 0."""
        return self.interval[0] > 0 or self.interval[1] < 0


@dataclass(frozen=True, slots=True)
class Contribution:
    """The Shapley value of one parameter's change from the baseline to the search's best."""

    parameter: str
    baseline: Value
    best: Value
    difference: Difference


@dataclass(frozen=True, slots=True)
class Attribution:
    probabilities: dict[str, float]
    """For each parameter that was varied, the posterior probability that the objective depends on it. Highest first."""
    total: Difference | None = None
    """The best minus the baseline. None if they are the same, or if either was not measured."""
    contributions: tuple[Contribution, ...] = ()
    """One for each changed parameter, the largest gain first. Their means add up to that of `total`."""
    rest: Difference | None = None
    """The sum over the changed parameters that are not shown to matter, if there are any."""
