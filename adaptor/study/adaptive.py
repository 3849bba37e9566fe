"""The table [sampling.adaptive]: a preset of the stopping rule, and single thresholds that overrule it."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from adaptor.stats.stopping import PRESETS, Thresholds
from adaptor.study.base import Section

Share = Annotated[float, Field(gt=0, le=1)]


class Adaptive(Section):
    preset: Literal["tuned", "paper"] = Field("tuned", description="The defaults of the other keys.")
    first_look: int | None = Field(None, ge=10, description="Samples before the rule first looks.")
    look_every: int | None = Field(
        None, ge=1, description="Samples between two looks, or a twentieth of the count if that is more."
    )
    cap: int | None = Field(
        None, ge=10, description="The most samples of a trial. It is a look too, and wins over `first_look`."
    )
    effective_cap: int | None = Field(
        None, ge=0, description="The effective sample size that ends a trial of any shape; 0 for none."
    )
    effective_samples: int | None = Field(
        None, ge=0, description="The effective sample size that gaussian, lognormal, multimodal and uniform wait for."
    )
    constant_spread: float | None = Field(None, ge=0, description="constant: The widest range, as a share of the mean.")
    autocorrelation: Share | None = Field(None, description="autocorrelated: The correlation to pass at some lag.")
    bootstrap_distance: Share | None = Field(
        None, description="autocorrelated: The KS distance that 95% of the block resamples must stay within."
    )
    gaussian_p: Share | None = Field(None, description="gaussian: The p-value above which the values fit.")
    gaussian_error: Share | None = Field(None, description="gaussian: The standard error, as a share of the mean.")
    lognormal_p: Share | None = Field(None, description="lognormal: The p-value above which the values fit.")
    hdi_mass: float | None = Field(None, gt=0, lt=1, description="lognormal: The probability within the interval.")
    hdi_width: float | None = Field(None, gt=0, description="lognormal: The interval's width, as a share of the mean.")
    components: int | None = Field(
        None, ge=2, le=12, description="multimodal: The most Gaussians, with one variance for all or one for each."
    )
    likelihood_gap: float | None = Field(
        None, gt=0, description="multimodal: The most that the halves' mean log-likelihoods may differ, in nats."
    )
    uniform_p: Share | None = Field(None, description="uniform: The p-value above which the values fit.")

    @property
    def thresholds(self) -> Thresholds:
        return replace(PRESETS[self.preset], **self.model_dump(exclude={"preset"}, exclude_none=True))
