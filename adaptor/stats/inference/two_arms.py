"""Comparing any statistic between two arms, for superiority or against a relative margin."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.configuration import Configuration
from adaptor.stats.estimation.distribution import distribution_of
from adaptor.stats.estimation.statistic import Observations, Statistic
from adaptor.stats.inference.comparison import Comparison
from adaptor.stats.inference.guardrails import ratio_p
from adaptor.stats.inference.robust import clusterings_of

MeanTest = Callable[[Floats, Sequence[Integers]], Comparison]
"""A one-tailed test of two means. It gets a value for each event, and the clusterings by user and by reading."""


@dataclass(frozen=True, slots=True)
class TwoArms:
    """The usable events of both arms, in the order of time. Neither arm is empty."""

    statistic: Statistic
    observations: Observations
    candidate: Mask
    users: Integers
    configurations: tuple[Configuration, Configuration]
    """The control's and the candidate's, which a formula may read."""
    log: bool = False
    """Whether the logarithms of the two statistics are compared."""

    def __getitem__(self, kept: Mask | slice) -> TwoArms:
        return replace(
            self, observations=self.observations[kept], candidate=self.candidate[kept], users=self.users[kept]
        )

    @property
    def shortage(self) -> str | None:
        """Why the events do not suffice for a test of the statistic's percentiles, or None."""
        arms = (self.observations[own] for own in (~self.candidate, self.candidate))
        return next(filter(None, map(self.statistic.shortage, arms)), None)

    def pseudo_values(self) -> Floats:
        """Each arm's mean of these is its statistic. An arm's are NaN if its statistic is undefined."""
        values = np.empty(len(self.candidate))
        for own, configuration in zip((~self.candidate, self.candidate), self.configurations, strict=True):
            values[own] = self.statistic.pseudo_values(self.observations[own], configuration, self.log)
        return values

    def estimates(self) -> tuple[float, float]:
        """The control's and the candidate's statistic, on the scale that is compared."""
        control, candidate = (
            self.statistic.value(self.observations[own], configuration, self.log)
            for own, configuration in zip((~self.candidate, self.candidate), self.configurations, strict=True)
        )
        return control, candidate

    def rough_z(self) -> float:
        """About how many standard errors the candidate's statistic is higher, if the events were independent."""
        quantile, count, own = self.statistic.quantile, len(self.candidate), int(np.count_nonzero(self.candidate))
        column = next(iter(self.observations.columns.values()), None)
        if quantile is None or column is None or column.dtype == object:
            values = self.pseudo_values()
            arms = values[~self.candidate], values[self.candidate]
            gap, variance = arms[1].mean() - arms[0].mean(), sum(each.var() / len(each) for each in arms)
            variance = min(variance, values.var() * count / own / (count - own))
            return float(gap / math.sqrt(variance)) if variance > 0 else math.copysign(math.inf, gap) if gap else 0.0
        # Ties are counted on either side of the threshold, and the side that shows more is taken.
        rank = round(quantile * (count - 1))
        threshold, found = np.partition(column, rank)[rank], [0.0]
        for beyond in (column > threshold, column >= threshold):
            if 0 < (share := np.count_nonzero(beyond) / count) < 1:
                excess = np.count_nonzero(beyond & self.candidate) - own * share
                found.append(excess / math.sqrt(share * (1 - share) * own * (count - own) / count))
        return max(found, key=abs)

    def clusterings(self) -> list[Integers]:
        """By user and by repeated reading. They come from the fields, since pseudo-values repeat by their nature."""
        fields = [each for each in self.statistic.of(self.observations).columns.values() if each.dtype != object]
        # A gauge that is weighted by a count repeats only in the quotient. Single precision drops its rounding errors.
        with np.errstate(all="ignore"):
            quotients = [np.nan_to_num((one / other).astype(np.float32)) for one, other in pairwise(fields)]
        return clusterings_of([*fields, *(each.astype(np.float64) for each in quotients)], self.candidate, self.users)

    def compare(
        self,
        test: MeanTest,
        sign: int,
        alpha: float,
        clusterings: Sequence[Integers] | None = None,
        indicator_test: MeanTest | None = None,
    ) -> Comparison:
        """Tests whether `sign` times the candidate's statistic is lower. `test` must use the same sign and alpha.

        A percentile must also differ in the share of the events beyond it. That test is exact where the arms are
        alike, however few events lie in the tail. The other one also holds where only their percentiles are equal.
        A formula must also pass with the errors that it has around both arms' common value, as in a score test.

        `indicator_test` replaces `test` on values that Fisher's exact test is run on too.
        """
        values, clusterings = self.pseudo_values(), self.clusterings() if clusterings is None else clusterings
        if np.isnan(values).any():
            return Comparison("undefined")
        comparison = test(values, clusterings)
        # A tie of two percentiles is a result, and its pseudo-values' rounding errors are no difference.
        if self.statistic.quantile is not None and len(set(self.estimates())) == 1:
            interval = comparison.interval if comparison.cohens_d is not None else None
            return Comparison(comparison.test, 0.5, 0.0, interval)
        if self.statistic.is_mean or comparison.p is None or comparison.p >= 0.5:
            return comparison
        if self.statistic.quantile is None:
            common = self._around_common_value()
            score = comparison if np.isnan(common).any() else test(common, clusterings)
            if score.p is not None and score.p <= max(comparison.p, alpha):
                # The score test's errors hold only near no difference, so they do not give the interval of a gain.
                return replace(comparison, p=max(comparison.p, score.p))
            return score
        exceedances = self.exceedances(self.statistic.quantile)
        is_indicator = self.observations.columns[self.statistic.fields[0]].dtype != object
        beyond = (indicator_test or test if is_indicator else test)(exceedances, clusterings)
        p = max(0.5 if beyond.p is None else beyond.p, self.ratio_p(exceedances, sign) if is_indicator else 0.0)
        if p <= comparison.p:
            return comparison
        difference = comparison.difference or 0.0
        # The interval is widened until it agrees with the larger p-value.
        reach = abs(difference) * float(special.ndtri(alpha) / special.ndtri(p)) if p < 0.5 else math.inf
        interval = (difference - reach, difference + reach) if math.isfinite(reach) else None
        return replace(comparison, test=beyond.test, p=p, interval=interval, t=None)

    def with_margin(self, worse_by: float, sign: int) -> TwoArms:
        """Makes the control worse by this fraction, so that a candidate at the margin equals it.

        The statistic must be a mean or a percentile. `sign` is 1 where lower is better, else -1.
        """
        (field,) = self.statistic.fields
        column = self.observations.columns[field].copy()
        is_negative = (column.dtype == object or column.min() < 0) and self.estimates()[0] < 0
        factor = 1 + worse_by * (-sign if is_negative else sign)
        column[~self.candidate] *= factor
        return replace(self, observations=Observations(len(column), {field: column}))

    def ratio_p(self, indicators: Floats, sign: int, ratio: float = 1.0) -> float:
        """The exact test of "the candidate's rate is below `ratio` times the control's", or above if `sign` is -1."""
        control, candidate = ((int(indicators[own].sum()), int(own.sum())) for own in (~self.candidate, self.candidate))
        return ratio_p(control, candidate, 1 / ratio) if sign > 0 else ratio_p(candidate, control, ratio)

    def exceedances(self, quantile: float) -> Floats:
        """Whether each event lies above the percentile of both arms together, as in Mood's median test."""
        column, values = self.observations.columns[self.statistic.fields[0]], np.empty(len(self.candidate))
        arms = [(own, distribution_of(column[own])) for own in (~self.candidate, self.candidate)]
        threshold = distribution_of(column).quantile(quantile)
        # Among ties, the side of the threshold is chosen on which the arms' own percentiles differ.
        inclusive = threshold >= max(distribution.quantile(quantile) for _, distribution in arms)
        for own, distribution in arms:
            values[own] = distribution.exceedances(threshold, inclusive)
        return values

    def _around_common_value(self) -> Floats:
        """A few large events pull their own arm's ratio towards themselves, and so hide the error that they cause."""
        values, sides = np.empty(len(self.candidate)), (~self.candidate, self.candidate)
        for own, configuration, estimate in zip(sides, self.configurations, self.estimates(), strict=True):
            common = self.statistic.pseudo_values(self.observations, configuration, self.log)[own]
            values[own] = estimate + common - common.mean()
        return values
