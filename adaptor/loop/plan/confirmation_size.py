"""The size of a sequential confirmation, from the gain that the search saw, and the counts at which it looks."""

from __future__ import annotations

import math

import numpy as np

from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stats.inference.group_sequential import sample_size
from adaptor.study import Study
from adaptor.study.goals import events_for_tests

FIRST_LOOK = 1000
"""With fewer events, the checks of attrition and of the arms' sizes would miss too much."""
LOOK_GROWTH = 1.6
LUCK = 2.0
"""The standard errors by which the search may have overstated its gain."""


def confirmation_size(state: StudyState, is_recheck: bool) -> int:
    """The most events of each arm that the search's confirmation may take."""
    study, search = state.study, state.current_search
    smallest, largest = max(study.confirmation_samples, 2 * events_for_tests(study)), study.max_confirmation_samples
    of_baseline = (each.summary for each in search.outcomes() if each.configuration == state.baseline)
    best, baseline = search.best_summary, sum(of_baseline, search.control)
    if is_recheck or best.variance is None or baseline.variance is None:
        return min(smallest, largest)
    gain = study.objective.sign * (baseline.mean - best.mean)
    error = math.sqrt(best.variance / best.count + baseline.variance / baseline.count)
    # The best of several trials has usually been lucky, so the test is sized for less than it measured.
    expected = max(gain - LUCK * error, gain / 4, study.min_effect)
    needed = sample_size(expected, best.variance + baseline.variance, study.promotion.alpha) if expected > 0 else 0
    return math.ceil(min(max(needed, smallest), largest))


def look_counts(study: Study, size: int) -> list[int]:
    """Each arm's events at each look. They grow by a constant factor, and the last is `size`."""
    first = min(max(min(FIRST_LOOK, size // 5), 30, 2 * events_for_tests(study)), size)
    looks = 1 + math.ceil(math.log(size / first) / math.log(LOOK_GROWTH))
    return sorted({size, *np.rint(np.geomspace(first, size, looks)).astype(int).tolist()})
