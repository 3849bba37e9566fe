"""What a trace says about its rows apart from the measurements: whose they are, when, and which are copies."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adaptor.core.arrays import Floats, Integers, Mask
from adaptor.core.field_names import event_id_fields, time_fields, user_fields
from adaptor.core.formatting import counted
from adaptor.stats.dependence import NO_USER
from adaptor.traces.export_columns import BOOKKEEPING, REJECTION
from adaptor.traces.formats.table import Fields
from adaptor.traces.reader import Trace
from adaptor.traces.spellings import MISSING, folded
from adaptor.traces.times import are_dates, sort_keys

NEARLY_ALL = 0.95
MIN_DISTINCT = 20
MAX_COPIES = 10
MIN_USERS = 6
_ID_NAME = re.compile(r"(?i)(id|key|name|token|hash)$")
_CALENDAR_UNITS = ("date", "day", "period", "week", "month", "hour")


@dataclass(frozen=True, slots=True)
class RowLabels:
    """Each array has an element for each row that the trace gives."""

    users: Integers
    times: Floats
    """They sort the rows by time. Without a column for that, they are the rows' places."""
    copies: Mask
    """The rows that repeat an earlier delivery of the same event."""
    user_column: str | None
    notes: list[str]


def label_rows(
    trace: Trace,
    used: Sequence[str],
    metrics: Sequence[str],
    user: str | None = None,
    time: str | None = None,
    arm: str | None = None,
) -> RowLabels:
    """`used` names the columns that have another role, `metrics` among them. `user` and `time` overrule the search.

    `arm` is the column that names each row's arm, if there is one.
    """
    used, metrics = [trace.require(name) for name in used], [trace.require(name) for name in metrics]
    free = [name for name in trace.columns if name not in used and not name.startswith(BOOKKEEPING)]
    user = trace.require(user) if user else next(iter(user_fields(free)), None)
    dated = [name for name in free if are_dates(trace.sample[name][:20].to_pylist())]
    clocks = [trace.require(time)] if time else list(dict.fromkeys([*time_fields(free), *dated]))
    ids = [*event_id_fields(free), *(name for name in free if folded(name) == "id")][:1]
    columns = _read(trace, [*metrics, *clocks, *ids, *filter(None, [user])], used)
    rows = len(columns[metrics[0]])
    found = {name: times for name in clocks if (times := _times(name, columns[name], stated=bool(time))) is not None}
    copies = _copies(trace, columns, used, metrics, ids[0] if ids else None, list(found))
    copied = f"Left out {counted(int(copies.sum()), 'row')} of {trace.path.name}: they repeat an earlier row."
    notes = [copied] if copies.any() else []
    # The attempts of one request depend on each other, as a user's events do.
    cluster = user or next((name for name in ids if _codes(columns[name]).max(initial=0) >= MIN_DISTINCT), None)
    if (
        arm
        and not user
        and (names := _possible_users(trace, [each for each in free if each != cluster], trace.require(arm)))
    ):
        notes.append(
            f"Each {names[0]} has several rows, all in one arm. If it names the user, pass --user '{names[0]}'."
        )
    users = _codes(columns[cluster]) if cluster else np.full(rows, NO_USER)
    times = next(iter(found.values()), np.arange(rows, dtype=np.float64))
    return RowLabels(users, times, copies, cluster, notes)


def _read(trace: Trace, names: Sequence[str], used: Sequence[str]) -> dict[str, Fields]:
    # Which rows a trace gives depends on whether the column of rejections is read.
    names = list(dict.fromkeys([*(name for name in names if name != REJECTION), *({REJECTION} & set(used))]))
    chunks = [chunk.columns for chunk in trace.chunks(names)]
    return {name: pa.chunked_array([each[place] for each in chunks], pa.string()) for place, name in enumerate(names)}


def _codes(fields: Fields) -> Integers:
    """A number from 1 for each spelling, in the order of their first rows, and 0 for a missing value."""
    encoded = pc.utf8_trim_whitespace(fields).cast(pa.large_string()).combine_chunks().dictionary_encode()
    missing = np.asarray(pc.is_in(pc.utf8_lower(encoded.dictionary), pa.array(sorted(MISSING), pa.large_string())))
    codes = np.asarray(encoded.indices, dtype=np.int64)
    return np.where(missing[codes], NO_USER, codes + 1)


def _times(name: str, fields: Fields, stated: bool) -> Floats | None:
    """None if the column is not a time after all. A row without a time has that of the row before it."""
    codes = _codes(fields)
    spellings, firsts, inverse = np.unique(codes, return_index=True, return_inverse=True)
    if (spellings > 0).sum() < 2 or (codes == 0).mean() > 1 - NEARLY_ALL:
        return None
    texts = pc.utf8_trim_whitespace(fields.take(firsts[spellings > 0]))
    keys = sort_keys(texts, stated or folded(name) in _CALENDAR_UNITS)
    if keys is None:
        return None
    times = np.append([keys.min()] * int(spellings[0] == 0), keys)[inverse]
    return np.asarray(times[np.maximum.accumulate(np.where(codes > 0, np.arange(len(codes)), 0))])


def _possible_users(trace: Trace, free: Sequence[str], arm: str) -> list[str]:
    """Columns of ids whose values repeat in the first rows and each stay in one arm, as assigned users do."""
    found = []
    for name in (each for each in free if _ID_NAME.search(each)):
        ids, arms = (_codes(pa.chunked_array([trace.sample[each]])) for each in (name, arm))
        count = len(np.unique(ids))
        if MIN_USERS <= count <= len(ids) / 2 and _combined([ids, arms]).max() + 1 == count:
            found.append(name)
    return found


def _copies(
    trace: Trace,
    columns: dict[str, Fields],
    used: Sequence[str],
    metrics: Sequence[str],
    event_id: str | None,
    clocks: Sequence[str],
) -> Mask:
    """Equal rows are copies only if something sets an event apart: two requests may well both take 5 ms."""
    key = event_id or next(iter(clocks), None)
    keys = [_codes(columns[key])] if key else []
    measured = _combined([_codes(columns[name]) for name in metrics])
    suspects, none = _combined([measured, *keys]), np.zeros(len(measured), dtype=np.bool_)
    if not len(suspects) or suspects.max() + 1 == len(suspects):
        return none
    if not key and (np.bincount(suspects) == 1).any():
        return none
    # A copy may have been stamped again when it was delivered, and an export numbers every row.
    ignored = clocks if event_id else ()
    names = [
        name for name in trace.columns if name not in ignored and (name in used or not name.startswith(BOOKKEEPING))
    ]
    rows = _combined([_codes(fields) for fields in _read(trace, names, used).values()])
    _, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
    copies = ~none
    copies[firsts] = False
    many_values = measured.max() + 1 >= MIN_DISTINCT
    if not key:
        # With nothing to tell events apart, only a file that holds every row equally often is known to have copies.
        return copies if many_values and 1 < np.gcd.reduce(counts) <= MAX_COPIES else none
    named = keys[0][firsts][keys[0][firsts] > 0]
    identifies = len(np.unique(named)) >= NEARLY_ALL * len(named)
    return copies & (keys[0] > 0) if event_id_fields([key]) or (identifies and (event_id or many_values)) else none


def _combined(columns: Sequence[Integers]) -> Integers:
    """Numbers the distinct combinations from 0."""
    combined = np.zeros(len(columns[0]), dtype=np.int64)
    for codes in columns:
        combined = np.unique(combined * (int(codes.max(initial=0)) + 1) + codes, return_inverse=True)[1]
    return combined
