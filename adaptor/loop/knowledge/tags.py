"""The tags that tie an event to the configuration that produced it."""

from __future__ import annotations

from typing import Literal

ArmName = Literal["control", "candidate"]
ARMS: tuple[ArmName, ArmName] = ("control", "candidate")
CONTROL, CANDIDATE = 0, 1


def trial_tag(trial: int, step: int, arm: int) -> str:
    """The control has tags of its own: its events must have begun during the trial, as the candidate's did."""
    return f"t{trial}.s{step}.{ARMS[arm]}"


def baseline_tag(number: int) -> str:
    return f"b{number}"
