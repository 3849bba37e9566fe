"""Spending a search's events: many small trials first, and then larger repeats of those that may be best."""

from __future__ import annotations

import math

import numpy as np

from adaptor.core.configuration import Configuration
from adaptor.search.base import History
from adaptor.search.gp.kernel import same_position
from adaptor.search.gp.search_model import SearchModel
from adaptor.study import Study
from adaptor.study.tables import DEFAULT_TRIALS

MAX_TRIALS = 250
"""The budget of a search that sizes its trials. The surrogate's time grows with the cube of the configurations."""
BASELINE_EVENTS = 5
"""The baseline's first trial has at least this many events, since it also measures the noise."""
MAX_SHARES = 2.0
"""A new configuration gets at most this many even shares of the events."""
CELL_SHARE = 0.5
"""A cell of the screening design gets this fraction of an even share."""
MAX_SCREENING = 0.15
"""The largest fraction of the events that the screening design may take."""
FINAL_RACE = 0.15
"""The last part of the events, in which no new configuration is explored."""
RESOLUTION = 0.5
"""A trial's standard error should be this fraction of the uncertainty that it is to resolve."""
MIN_IMPROVEMENT = 0.002
"""The search stops once no candidate is expected to add this fraction of the gain so far."""
MIN_IMPROVEMENT_BY_DEFAULT = 0.01
"""The same where nobody has set events aside for the search."""
WELL_MEASURED = 4.0
"""The search does not stop early until its gain is this many standard deviations, since that sizes the confirmation."""
UCB_ERRORS = 2.0
"""The width, in standard errors, of the upper confidence bound (UCB) on a gain that chooses such a repeat."""


class Racing:
    """The size of the next trial, and how near the search is to its end. A size is None if the study fixes it."""

    def __init__(self, history: History, study: Study, budget: int) -> None:
        self._min_improvement = MIN_IMPROVEMENT if study.search.events else MIN_IMPROVEMENT_BY_DEFAULT
        self._history, self._allowance = history, history.allowance
        self.trials = budget
        """The most trials that the whole search can have."""
        self._trials_left, self._share, self.is_final_race = budget - len(history.asked), 0.0, False
        if allowance := history.allowance:
            total = allowance.left + sum(trial.summary.count for trial in history.trials)
            self._trials_left = min(self._trials_left, allowance.left // allowance.smallest)
            self.trials = max(min(budget, total // allowance.smallest), 1)
            self._share = total / self.trials
            self.is_final_race = allowance.left < FINAL_RACE * total or self._trials_left < FINAL_RACE * self.trials / 3

    @property
    def is_last_trial(self) -> bool:
        return self._trials_left <= 1 or bool(self._allowance and self._allowance.left < 2 * self._share)

    @property
    def baseline_size(self) -> int | None:
        return self._within(max(min(MAX_SHARES * self._share, self._left / DEFAULT_TRIALS), BASELINE_EVENTS))

    @property
    def screening_size(self) -> int | None:
        """Each effect is estimated from all cells of the design, so a cell needs only a part of an even share."""
        return self._within(CELL_SHARE * self._share)

    @property
    def max_screening_runs(self) -> float:
        """A design takes no heed of its own results, so it may have only a small part of the events."""
        size = max(CELL_SHARE * self._share, self._allowance.smallest) if self._allowance else None
        return MAX_SCREENING * self.trials * (self._share / size if size else 1)

    def size(self, model: SearchModel, configuration: Configuration, rival: Configuration) -> int | None:
        """Enough events to compare the rival with the incumbent, by a trial of one of them.

        The less is known about the rival, the more it may differ, and the fewer events show that. So the riskiest
        trials are the smallest. A repeat may add half as many events as the configuration has had.
        """
        if not self._allowance:
            return None
        (sd,) = model.differences(model.incumbent, [rival])[1]
        needed = model.event_variance / (RESOLUTION * sd) ** 2
        return self._within(min(needed, self._most_events(configuration)))

    def repeat_size(self, configuration: Configuration) -> int | None:
        """A repeat that looks for a gain. It leaves room for the other configurations to catch up."""
        return self._within(min(self._most_events(configuration), max(self._left / 4, self._share)))

    def _most_events(self, configuration: Configuration) -> float:
        return max(MAX_SHARES * self._share, self._events_of(configuration) / 2)

    def is_tested(self, simpler: Configuration) -> bool:
        """Whether a simplification has had enough events to show that it has lost the gain."""
        return self._events_of(simpler) >= max(self._events_to_test / 2, 1)

    def simplification_size(self, simpler: Configuration) -> int | None:
        return self._within(self._events_to_test - self._events_of(simpler))

    @property
    def _events_to_test(self) -> float:
        return max(MAX_SHARES, FINAL_RACE / 3 * self.trials) * self._share

    def _events_of(self, configuration: Configuration) -> int:
        return sum(trial.summary.count for trial in self._history.trials if trial.configuration == configuration)

    def pays(self, model: SearchModel, improvement: float) -> bool:
        """Whether this expected improvement is worth more events, beside the gain so far or the noise."""
        if not self._allowance or len(self._history.trials) < DEFAULT_TRIALS:
            return True
        (gain,) = model.differences(model.incumbent, [self._history.baseline])[0]
        return bool(improvement > self._min_improvement * max(gain, math.sqrt(model.event_variance) / 2))

    def is_gain_uncertain(self, model: SearchModel) -> bool:
        """Whether no gain over the baseline has been well measured, while events are left to look for one."""
        if not self._allowance or self.is_final_race:
            return False
        (gain,), (sd,) = model.differences(model.incumbent, [self._history.baseline])
        return bool(gain < WELL_MEASURED * sd)

    @property
    def _left(self) -> int:
        return self._allowance.left if self._allowance else 0

    def _within(self, size: float) -> int | None:
        """Every trial but the last leaves an even share, for the smallest change to be measured."""
        if not self._allowance:
            return None
        most = self._left if self.is_last_trial else self._left - self._share
        return max(round(min(size, most)), self._allowance.smallest)


def ucb_choice(model: SearchModel) -> Configuration | None:
    """The measured configuration with the best confidence bound, or None if no candidate's bound beats the baseline.

    It goes by each one's own events. Where all differences are small, the surrogate is too sure of an unlucky start.
    """
    history, data = model.history, model.data
    if not model.eligible:
        return None
    own = same_position(model.eligible_rows, data.rows).argmax(axis=1)
    bounds = data.values[own] - UCB_ERRORS * np.sqrt(data.noise[own])
    is_open = bounds < model.at_baseline.min(initial=np.inf)
    is_open &= ~model.is_over_limit(model.eligible_rows)
    places = [at for at in np.flatnonzero(is_open) if model.eligible[at] not in history.dropped]
    if all(model.eligible[at] == history.baseline for at in places):
        return None
    return model.eligible[int(min(places, key=bounds.__getitem__))]
