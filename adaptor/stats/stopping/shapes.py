"""Whether values are Gaussian, log-normal or uniform, and how precisely their mean is known."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.arrays import Floats

SHAPIRO_LIMIT = 5000  # Its p-value is not accurate beyond this many values.
POSTERIOR_DRAWS = 2000


def gaussian_p(values: Floats) -> float:
    from scipy.stats import shapiro

    tested = values[:: math.ceil(len(values) / SHAPIRO_LIMIT)]
    span = np.ptp(tested)
    return float(shapiro((tested - tested.min()) / span).pvalue) if span > 0 else 0.0


def lognormal_p(values: Floats) -> float:
    return gaussian_p(np.log(values)) if values.min() > 0 else 0.0


def uniform_p(values: Floats) -> float:
    from scipy.stats import ks_1samp

    # Given the two ends, the values between them are uniform on that range.
    inner = (np.sort(values)[1:-1] - values.min()) / np.ptp(values)
    return float(ks_1samp(inner, lambda share: share, method="asymp").pvalue)


def relative_error(values: Floats) -> float:
    """The standard error as a share of the mean, or of the deviation where the mean is too near 0 to be a scale."""
    deviation = float(values.std(ddof=1))
    return deviation / math.sqrt(len(values)) / max(abs(float(values.mean())), deviation)


def hdi_width(values: Floats, mass: float) -> float:
    """The highest-density interval of a log-normal's mean under the prior 1/variance, as a share of the estimate."""
    count, noise = len(values), np.random.default_rng(0)
    variances = np.log(values).var() * count / noise.chisquare(count - 1, POSTERIOR_DRAWS)
    log_means = noise.normal(0, np.sqrt(variances / count)) + variances / 2
    with np.errstate(over="ignore"):
        means = np.sort(np.exp(log_means - np.median(log_means)))
    inside = min(math.ceil(mass * POSTERIOR_DRAWS), POSTERIOR_DRAWS - 1)
    means = np.minimum(means, np.finfo(np.float64).max)
    return float((means[inside:] - means[:-inside]).min())
