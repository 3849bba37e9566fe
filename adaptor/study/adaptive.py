"""The [sampling.adaptive] table: a preset of the stopping rule, and thresholds that override the preset's."""

from __future__ import annotations

from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from adaptor.stats.stopping import PRESETS, Thresholds
from adaptor.study.base import Section

Share = Annotated[float, Field(gt=0, le=1)]


class Adaptive(Section):
    preset: Literal["tuned", "paper"] = Field("tuned", description="The set of defaults for the other keys.")
    first_look: int | None = Field(None, ge=10, description="Samples before the rule's first check.")
    look_every: int | None = Field(None, ge=1, description="Samples between checks; at least 5% of those so far.")
    cap: int | None = Field(
        None, ge=10, description="A trial's maximum samples. The rule also checks there, even before `first_look`."
    )
    effective_cap: int | None = Field(
        None, ge=0, description="The effective sample size that ends a trial, whatever the distribution; 0 for none."
    )
    effective_samples: int | None = Field(
        None, ge=0, description="The minimum effective sample size for gaussian, lognormal, multimodal and uniform."
    )
    constant_spread: float | None = Field(None, ge=0, description="constant: The maximum range, relative to the mean.")
    autocorrelation: Share | None = Field(None, description="autocorrelated: The correlation to exceed at some lag.")
    bootstrap_distance: Share | None = Field(
        None, description="autocorrelated: The KS distance that 95% of the block resamples must stay within."
    )
    gaussian_p: Share | None = Field(None, description="gaussian: The p-value above which the values fit.")
    gaussian_error: Share | None = Field(None, description="gaussian: The standard error, relative to the mean.")
    lognormal_p: Share | None = Field(None, description="lognormal: The p-value above which the values fit.")
    hdi_mass: float | None = Field(None, gt=0, lt=1, description="lognormal: The probability within the interval.")
    hdi_width: float | None = Field(None, gt=0, description="lognormal: The interval's width, relative to the mean.")
    components: int | None = Field(
        None,
        ge=2,
        le=12,
        description="multimodal: The maximum number of Gaussians, with a shared variance or separate ones.",
    )
    likelihood_gap: float | None = Field(
        None, gt=0, description="multimodal: The maximum gap between the halves' mean log-likelihoods, in nats."
    )
    uniform_p: Share | None = Field(None, description="uniform: The p-value above which the values fit.")

    @property
    def thresholds(self) -> Thresholds:
        return replace(PRESETS[self.preset], **self.model_dump(exclude={"preset"}, exclude_none=True))
