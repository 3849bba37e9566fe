"""What a target can do, as far as the validation of a study needs to know."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Capabilities:
    """The defaults describe a Python function, and any target that declares nothing."""

    splits_traffic: bool = True
    """Whether the control and the candidate can run at the same time, each on a share of the traffic."""
    is_live: bool | None = None
    """True if real users receive the candidates, False for a test bed or a recording, and None if it may be either."""
    is_watchable: bool = True
    """Whether events keep coming after the verdict, as `watch = true` needs."""
    sequential_because: str | None = None
    """Why trials cannot run in parallel, as a phrase such as "reaches one system". None if they can."""
    default_samples: int | None = None
    """Replaces the default of `sampling.samples`, where an event is expensive."""
    switch_seconds: float = 0.0
    """About how long one change of configuration takes until events count again: settling, and any readiness check."""
    window_seconds: float = 0.0
    """How much time one event covers, if the events are consecutive windows."""
    histograms: tuple[str, ...] = ()
    """The fields of its events that hold a histogram."""
    serves_several: bool = True
    """Whether split traffic can go to several candidates at once, as `Directive.arm_at` assigns it."""

    def combined_with(self, actuator: Capabilities) -> Capabilities:
        """The capabilities of a target whose event source has these, and whose actuator has the given ones."""
        return Capabilities(
            self.splits_traffic and actuator.splits_traffic,
            actuator.is_live or self.is_live,
            self.is_watchable and actuator.is_watchable,
            self.sequential_because or actuator.sequential_because,
            self.default_samples,
            max(self.switch_seconds, actuator.switch_seconds),
            self.window_seconds,
            self.histograms,
            self.serves_several and actuator.serves_several,
        )
