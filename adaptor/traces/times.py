"""Reading a column of times, so that a trace's rows can be put in order."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from adaptor.core.arrays import Floats
from adaptor.traces.formats.table import Fields

EARLIEST_EPOCH = 1e9
MIN_RISING_SHARE = 0.95
_DATE = re.compile(
    r"[0-9]{1,4}[-/.]([0-9]{1,2}|[A-Za-z]{3})[-/.][0-9]{2,4}([T :,].*)?|.*[0-9]{4}.* [0-9]{1,2}:[0-9]{2}.*"
)
_CLOCK = re.compile(r"[0-9]{1,2}:[0-9]{2}.*")
_ACCESS_LOG_FORMAT = "%d/%b/%Y:%H:%M:%S %z"


def are_dates(texts: list[str]) -> bool:
    return bool(texts) and all(_DATE.fullmatch(text.strip()) for text in texts)


def sort_keys(texts: Fields, is_time: bool) -> Floats | None:
    """Returns a number that sorts each of a column's distinct fields by time, or None if they are not times.

    `texts` are in the order of their first rows, which is kept where they cannot be parsed. Without `is_time`, the
    column must also look like a time.
    """
    with suppress(pa.ArrowInvalid):
        numbers = np.asarray(pc.replace_substring(texts, ",", ".").cast(pa.float64()))
        # A duration would sort the rows by their outcome. Unlike a clock, it falls as often as it rises.
        is_clock = numbers.min() >= EARLIEST_EPOCH or (np.diff(numbers) > 0).mean() >= MIN_RISING_SHARE
        return numbers if is_time or is_clock else None
    sample = texts[:100].to_pylist()
    if not (is_time or are_dates(sample) or all(map(_CLOCK.fullmatch, sample))):
        return None
    parsed = _parsed_dates(texts.to_pylist()) if are_dates(sample) else None
    return np.arange(len(texts), dtype=np.float64) if parsed is None else parsed


def _parsed_dates(texts: list[str]) -> Floats | None:
    """Where both day-first and month-first fit every date, the reading with the shorter span is taken."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    readings = []
    with warnings.catch_warnings(action="ignore"):
        guessed = {guess_datetime_format(texts[0], dayfirst=day_first) for day_first in (False, True)} - {None}
        for layout in ("ISO8601", _ACCESS_LOG_FORMAT, *sorted(guessed)):
            with suppress(ValueError):
                dates = pd.to_datetime(texts, format=layout, utc=True)
                readings.append(np.asarray((dates - dates.min()).total_seconds()))
            if readings and layout == "ISO8601":
                break
    return min(readings, key=np.max, default=None)
