"""A search's history, for benchmarks that call a strategy without the loop."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import adaptor
from adaptor.core.configuration import Configuration
from adaptor.search.base import History, TrialOutcome
from adaptor.stats.summary import Summary


def history_of(study: adaptor.Study, configurations: Sequence[Configuration], values: Iterable[float]) -> History:
    """Each trial is one event, on the tested scale. NaN stands for a failed one."""
    trials = [
        TrialOutcome(each, "search", (), "failed", Summary(), None, True)
        if math.isnan(value)
        else TrialOutcome(each, "search", (), "completed", Summary(1, value), None, False)
        for each, value in zip(configurations, values, strict=True)
    ]
    return History({}, study.baseline, Summary(), (), tuple(trials), asked=tuple(configurations))
