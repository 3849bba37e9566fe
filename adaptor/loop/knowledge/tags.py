"""The tags that tie an event to the configuration that produced it."""

from __future__ import annotations

from typing import Literal

ArmName = Literal["control", "candidate"]
ARMS: tuple[ArmName, ArmName] = ("control", "candidate")
CONTROL, CANDIDATE = 0, 1


def trial_tag(trial: int, step: int, arm: int) -> str:
    """The control has its own tags, so that it too counts only events that began during the trial."""
    return f"t{trial}.s{step}.{ARMS[arm]}"


def baseline_tag(number: int) -> str:
    return f"b{number}"


def holdback_tag(promoted: int, former: int, arm: int) -> str:
    """The former baseline is the control, and the promoted one is the candidate."""
    return f"b{promoted}.h{former}.{ARMS[arm]}"
