"""The numbers that steer the stopping rule. docs/adaptive-samples.md explains each."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    first_look: int = 100
    look_every: int = 20
    cap: int = 600
    effective_cap: int = 160
    effective_samples: int = 100
    constant_spread: float = 0.02
    autocorrelation: float = 0.8
    bootstrap_distance: float = 0.1
    gaussian_p: float = 0.01
    gaussian_error: float = 0.05
    lognormal_p: float = 0.01
    hdi_mass: float = 0.95
    hdi_width: float = 0.25
    components: int = 6
    likelihood_gap: float = 0.1
    uniform_p: float = 0.2


PRESETS = {
    "tuned": Thresholds(),
    # Every number that Mittal and others give. They leave the looks and the branches' precisions open.
    "paper": Thresholds(
        first_look=20,
        cap=400,
        effective_cap=0,
        effective_samples=0,
        constant_spread=0.1,
        autocorrelation=0.8,
        gaussian_p=0.2,
        lognormal_p=0.2,
        components=6,
        uniform_p=0.2,
    ),
}
