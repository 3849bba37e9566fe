"""When a replay's rows were recorded, and what that means for comparing them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.directive import Split
from adaptor.core.events import Events
from adaptor.loop.monitor.parser import PLAIN, TESTED, EventParser, ParsedEvents
from adaptor.stats.estimation.statistic import Statistic
from adaptor.stats.inference.periods import (
    BLOCKS,
    CHANGE_LEVEL,
    level_changes,
    matched_rows,
    overlap,
    periods_of,
    share_changes,
)
from adaptor.study import Study

MIN_ROWS_A_GROUP = 10
MIN_SWITCH_RATE = 0.25
"""Of the switches that rows in random order would have."""


def confirmation_rows(
    study: Study,
    split: Split,
    bodies: Sequence[Sequence[bytes]],
    times: Sequence[Sequence[float]],
    served: Sequence[int],
    needed: int,
) -> tuple[Sequence[Sequence[int]], str | None]:
    """The places of the baseline's and of the candidate's rows that a confirmation gets, and a note if one is due.

    `served` counts the first rows of each, which the search has used.
    """
    in_order = [range(used, len(own)) for used, own in zip(served, bodies, strict=True)]
    if not all(in_order) or bodies[0] is bodies[1]:
        return in_order, None
    order = np.argsort(moments := np.concatenate(times), kind="stable")
    candidate, moments = order >= len(bodies[0]), moments[order]
    if not overlap(candidate, moments):
        return in_order, (
            "The confirmation compares rows from different periods: the baseline and the candidate were recorded one "
            "after the other. No test can tell drift between them from a difference."
        )
    parsed = EventParser(study).read(Events(both := [*bodies[0], *bodies[1]], ["b"] * len(both)))
    levels = _levels(study, parsed, np.arange(len(both)) >= len(bodies[0]), split)
    drifts = next((label for label, values in levels if _changes(values[order], candidate)), None)
    if not (drifts or share_changes(candidate)):
        return in_order, None
    places = order - candidate * len(bodies[0])
    unused = np.flatnonzero(places >= np.where(candidate, served[1], served[0]))
    arms = matched_rows(candidate[unused], periods_of(candidate, moments)[unused])
    matched = [places[unused[rows]].tolist() for rows in arms]
    if len(matched[0]) < needed and not drifts:
        return in_order, (
            "The confirmation compares rows from different periods, since too few of the baseline and the candidate "
            f"share a period. {study.objective.label} shows no drift over that time."
        )
    change = f"the level of {drifts}" if drifts else "the candidate's share of the rows"
    return matched, (
        f"In the recording {change} changes over time, so the confirmation takes equally many rows of the baseline "
        f"and the candidate from each period. {len(matched[0]):,} such pairs were left after the search."
    )


def spread_unevenly(groups: Integers) -> bool:
    """Whether the groups of these rows, which are in the order of time, were recorded in different periods."""
    from scipy.stats import chi2_contingency

    _, groups, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if len(sizes) < 2 or np.median(sizes) < MIN_ROWS_A_GROUP:
        return False
    cells = groups * BLOCKS + np.arange(len(groups)) * BLOCKS // len(groups)
    table = np.bincount(cells, minlength=len(sizes) * BLOCKS).reshape(-1, BLOCKS)
    return bool(chi2_contingency(table).pvalue < CHANGE_LEVEL)


def interleaved(groups: Integers) -> bool:
    """Whether the group changes from row to row, and not in long stretches."""
    shares = np.bincount(groups) / len(groups)
    switches = int((groups[1:] != groups[:-1]).sum())
    return switches >= max(MIN_SWITCH_RATE * len(groups) * (1 - float(shares @ shares)), MIN_ROWS_A_GROUP)


def _levels(study: Study, parsed: ParsedEvents, candidate: Mask, split: Split) -> Iterator[tuple[str, Floats]]:
    """Yields the name of each statistic that is compared between the arms, and each row's part in it or NaN."""
    configurations = split.control.configuration, split.candidate.configuration

    def pseudo_values(statistic: Statistic) -> Floats:
        values, usable = np.full(len(parsed), np.nan), statistic.usable(parsed.observations)
        for own, configuration in zip((usable & ~candidate, usable & candidate), configurations, strict=True):
            values[own] = statistic.pseudo_values(parsed.observations[own], configuration)
        return values

    objective = study.objective
    if objective.is_mean:
        usable = parsed.measured & ((parsed.values[PLAIN] > 0) | (not objective.logs_events))
        yield objective.label, np.where(usable, parsed.values[TESTED], np.nan)
    else:
        yield objective.label, pseudo_values(study.statistic)
    for index, each in enumerate(study.guardrails):
        if each.worse_by:
            yield each.label, pseudo_values(each.compiled(index))


def _changes(values: Floats, candidate: Mask) -> bool:
    return level_changes(values[np.isfinite(values)], candidate[np.isfinite(values)])
