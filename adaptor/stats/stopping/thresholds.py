"""The numbers that steer the stopping rule. docs/adaptive-samples.md explains each."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    first_look: int = 100
    look_every: int = 10
    cap: int = 400
    constant_spread: float = 0.02


PRESETS = {"tuned": Thresholds(), "paper": Thresholds(first_look=20, constant_spread=0.1)}
