"""The objective in each cell of a trace. A percentile or a formula needs the cell's rows, which are read again."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from adaptor.core.arrays import Integers
from adaptor.core.configuration import Configuration
from adaptor.stats.estimation.statistic import Observations
from adaptor.stats.estimation.streaming import StreamingStatistic
from adaptor.stats.summary import Summary
from adaptor.study.objective import Objective
from adaptor.traces.cells import GroupedRows, Groups, no_usable_row
from adaptor.traces.fields import joined
from adaptor.traces.merging import CellKey
from adaptor.traces.totals import FieldsKey

MAX_VALUES = 8_000_000
"""The most numbers that one pass over the trace keeps."""
HISTOGRAM_VALUES = 500
"""A histogram takes about as much memory as this many numbers."""

Members = Mapping[CellKey, Sequence[FieldsKey]]


@dataclass(slots=True)
class CellStatistics:
    summaries: dict[CellKey, Summary] = field(default_factory=dict)
    """Each one's mean is the objective on the tested scale, and the variance of that mean is the objective's."""
    shortage: str | None = None
    """A note on the cells that have too few rows for a percentile."""


def cell_statistics(
    groups: Groups, members: Members, objective: Objective, configuration_of: Callable[[CellKey], Configuration]
) -> CellStatistics:
    """Counts the rows of cells in which the objective is undefined in `groups.left_out`."""
    totals = {key: sum((groups.summaries[each] for each in own), Summary()) for key, own in members.items()}
    if objective.is_mean:
        return CellStatistics(totals)
    rows, found, shortages = groups.rows, CellStatistics(), []
    statistic, log = rows.statistic, objective.transform == "log"
    capacity = MAX_VALUES // (HISTOGRAM_VALUES if rows.reader.has_histograms else 1) // (len(statistic.fields) + 1)
    for batch in _batches({key: total.count for key, total in totals.items()}, capacity):
        parts, count = _rows_of(rows, [members[key] for key in batch]), totals[batch[0]].count
        whole = StreamingStatistic(statistic) if count > capacity else None
        samples = _by_cell(_thinned(parts, whole, capacity / count) if whole else parts, len(batch))
        for key, sample in zip(batch, samples, strict=True):
            summary, count = statistic.summary(sample, configuration_of(key), log), totals[key].count
            if whole and summary.count:
                summary = _scaled(summary, count, whole.value(configuration_of(key)), log)
            if summary.count:
                found.summaries[key] = summary
                shortages.append(statistic.shortage(sample))
            else:
                groups.left_out[f"{objective.subject} is undefined{' or not above 0' * log} in their cell"] += count
    if not found.summaries:
        raise no_usable_row(rows.trace, groups.left_out)
    if short := list(filter(None, shortages)):
        found.shortage = (
            f"In {len(short):,} of the {len(shortages):,} cells of {rows.trace.path.name}, {objective.subject} is "
            f"only a rough estimate: {short[0].replace('each arm', 'each cell').replace('one arm', 'one cell')}."
        )
    return found


def _batches(counts: Mapping[CellKey, int], capacity: int) -> Iterator[list[CellKey]]:
    """The cells of each pass. One that exceeds the capacity has a pass to itself."""
    batch: list[CellKey] = []
    size = 0
    for key, count in counts.items():
        if batch and size + count > capacity:
            yield batch
            batch, size = [], 0
        batch.append(key)
        size += count
    yield batch


def _rows_of(rows: GroupedRows, cells: Sequence[Sequence[FieldsKey]]) -> Iterator[tuple[Integers, Observations]]:
    """Yields these cells' rows a chunk at a time, with the place of each row's cell."""
    places = {fields: place for place, own in enumerate(cells) for fields in own}
    for chunk in rows.chunks():
        cell = np.array([places.get(fields, -1) for fields in chunk.keys], dtype=np.int64)[chunk.groups]
        yield cell[cell >= 0], chunk.observations[cell >= 0]


def _thinned(
    parts: Iterator[tuple[Integers, Observations]], whole: StreamingStatistic, fraction: float
) -> Iterator[tuple[Integers, Observations]]:
    """Adds every row to `whole`, and yields a random sample, from which the variance is estimated."""
    random = np.random.default_rng(0)
    for cell, observations in parts:
        whole.add(observations)
        kept = random.random(len(cell)) < fraction
        yield cell[kept], observations[kept]


def _by_cell(parts: Iterator[tuple[Integers, Observations]], cells: int) -> Iterator[Observations]:
    places, observations = zip(*parts, strict=True)
    cell, together = np.concatenate(places), joined(observations)
    for own in np.split(np.argsort(cell, kind="stable"), np.cumsum(np.bincount(cell, minlength=cells))[:-1]):
        yield together[own]


def _scaled(sample: Summary, count: int, value: float, log: bool) -> Summary:
    if math.isnan(value) or (log and value <= 0):
        return Summary()
    return Summary(count, math.log(value) if log else value, sample.squares * count / sample.count)
