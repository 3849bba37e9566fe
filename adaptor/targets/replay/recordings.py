"""What a replay serves: the rows of a trace, or the events of another study."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from itertools import count
from typing import Any, Self

from pydantic import Field, model_validator
from pydantic_core import to_json

from adaptor.core.configuration import Value
from adaptor.core.events import SECONDS_FIELD, field_of
from adaptor.core.formatting import counted, suggest
from adaptor.errors import InputError
from adaptor.loop.knowledge.excluded_events import ExcludedEvents
from adaptor.stores import open_store
from adaptor.stores.journal import stored_study
from adaptor.study import Study
from adaptor.study.base import Name
from adaptor.study.trace_options import TraceOptions
from adaptor.targets.replay.target import RecordedEvent, ReplaySource
from adaptor.traces.cells import left_out_notes
from adaptor.traces.escaping import text_of
from adaptor.traces.fields import NO_SECONDS, FieldReader
from adaptor.traces.knowledge import flags_as_study_keys, parameter_value
from adaptor.traces.merging import read_levels
from adaptor.traces.reader import Trace, level
from adaptor.traces.row_labels import label_rows

RowFields = Mapping[str, Any]
RawRow = tuple[RowFields, bytes, float]
"""A row's fields, its event, and a number that sorts it by time."""
_OUTSIDE = object()


class ReplaySettings(TraceOptions):
    path: Name | None = Field(None, description="A [trace](traces.md) with a row an event, or a row a configuration.")
    study: Name | None = Field(None, description="Instead of `path`: another study in the same store.")
    where: dict[Name, Value] = Field(
        default_factory=dict, description='Replays only the rows with these values, as in `{ region = "eu" }`.'
    )

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.path is None) == (self.study is None):
            raise ValueError('a replay needs either path = "trace.csv" or study = "another-study"')
        return self


def open_recording(study: Study) -> ReplaySource:
    settings = study.target_settings(ReplaySettings)
    source = f"The study '{settings.study}'" if settings.path is None else study.resolve(settings.path).name
    notes: list[str] = []
    recorded = _of_study(study, settings) if settings.path is None else _of_trace(study, settings, notes)
    try:
        return ReplaySource(study, source, _rows(study, settings, recorded, source, notes), notes)
    except InputError as error:
        raise InputError(flags_as_study_keys(str(error))) from None


def _rows(
    study: Study, settings: ReplaySettings, recorded: Iterator[RawRow], source: str, notes: list[str]
) -> Iterator[RecordedEvent]:
    """Yields the usable rows. After the last, it adds to `notes` which rows were left out."""
    left_out: Counter[str] = Counter()
    reads_seconds = study.reads_seconds
    for fields, body, time in recorded:
        if any(_level(fields[name]) != _level(value) for name, value in settings.where.items()):
            continue
        configuration = study.read(fields)
        situation = {name: each.level(_level(fields[name])) for name, each in study.situation.items()}
        unusable = [name for name, value in (configuration | situation).items() if value is None]
        if unusable:
            cause = "missing" if fields[unusable[0]] is None else "outside the study's values"
            left_out[f"{unusable[0]} is {cause}"] += 1
        elif reads_seconds and fields[SECONDS_FIELD] is None:
            # A run would otherwise time the replay itself.
            left_out[f"{SECONDS_FIELD} is missing"] += 1
        else:
            yield _known(situation), _known(configuration), body, time
    notes += [f"{source}: left out {counted(rows, 'row')} where {reason}." for reason, rows in left_out.items()]
    notes += [NO_SECONDS] * (f"{SECONDS_FIELD} is missing" in left_out)


def _of_trace(study: Study, settings: ReplaySettings, notes: list[str]) -> Iterator[RawRow]:
    path = study.resolve(str(settings.path))
    trace = Trace(path, settings)
    histograms = _histogram_readers(study, trace)
    numbers = [name for name in study.fields if name not in histograms]
    metrics = [name for name in numbers if name not in study.situation]
    metrics += [name for reader in histograms.values() for name in reader.names]
    used = [*metrics, *study.situation, *study.parameters]
    labels = label_rows(trace, used, metrics or used, study.sampling.user)
    # Without its user, a user's repeated events would pass for independent ones.
    users = [name for name in [study.sampling.user or labels.user_column] if name]
    measured = list(dict.fromkeys([*study.fields, *users]))
    names = list(dict.fromkeys([*numbers, *users, *study.parameters, *settings.where]))
    counts = {name: _counts(trace, reader) for name, reader in histograms.items()}
    named = [name for name, variable in study.situation.items() if not variable.edges]
    known: dict[str, dict[Any, Any]] = {name: _levels_by_text(Trace(path, settings), name, notes) for name in named}
    known |= {name: {} for name in study.parameters}
    texts = [*known, *users, *(name for name, value in settings.where.items() if isinstance(value, str))]
    rows = zip(trace.rows(names, as_text=texts), labels.times.tolist(), labels.copies.tolist(), strict=True)
    for (line, values), time, is_copy in rows:
        fields: dict[str, Any] = dict(zip(names, values, strict=True))
        for name, column in counts.items():
            fields[name] = next(column)
        if is_copy:
            continue
        for name, read in known.items():
            if (text := fields[name]) is not None and text not in read and name in study.parameters:
                value = parameter_value(study.parameters[name], trace.column(name), text, line)
                read[text] = _OUTSIDE if value is None else value
            fields[name] = read.get(text)
        yield fields, to_json({name: fields[name] for name in measured}, inf_nan_mode="constants"), time
    notes += map(flags_as_study_keys, trace.reading_notes([]) + left_out_notes(trace, trace.left_out) + labels.notes)


def _histogram_readers(study: Study, trace: Trace) -> dict[str, FieldReader]:
    readers = {name: FieldReader(trace, name) for name in study.fields}
    for name, reader in readers.items():
        if reader.is_histogram and name not in study.sampling.histograms:
            raise InputError(
                f"'{name}' in {trace.path.name} is a histogram. Add histograms = [\"{name}\"] to [sampling]."
            )
    return {name: reader for name, reader in readers.items() if name in study.sampling.histograms}


def _counts(trace: Trace, reader: FieldReader) -> Iterator[Any]:
    for chunk in trace.chunks(reader.names):
        yield from reader.counts(chunk)


def _levels_by_text(trace: Trace, name: str, notes: list[str]) -> dict[str, Value | None]:
    """Maps each text in a column to its level. That can depend on the other texts, so it reads the whole column."""
    first_lines: dict[str, int] = {}
    for chunk in trace.chunks([name]):
        for line, field in zip(chunk.lines.tolist(), chunk.columns[0].to_pylist(), strict=True):
            first_lines.setdefault(field, line)
    return {text_of(field): value for field, value in read_levels(trace, name, first_lines, notes).items()}


def _of_study(study: Study, settings: ReplaySettings) -> Iterator[RawRow]:
    if settings.study == study.name:
        raise InputError("target.study: a study cannot replay itself. Give the replay another name.")
    with closing(open_store(study, create=False)) as store:
        other = stored_study(store, str(settings.study), "target.study")
        for name in study.parameters.keys() - other.study.parameters.keys():
            fix = suggest(name, other.study.parameters)
            raise InputError(f"target.study: '{settings.study}' has no parameter '{name}'. {fix}")
        names = [*study.situation, *settings.where, *[SECONDS_FIELD] * study.reads_seconds]
        excluded, positions = ExcludedEvents(other), count()
        for page in store.events(other.study.name):
            events = page.events
            columns = [field_of(events.decoded.records, name) for name in names]
            exclusions = excluded.reasons(events.tags)
            for body, tag, exclusion, *values in zip(events.bodies, events.tags, exclusions, *columns, strict=True):
                if exclusion:
                    continue
                source = other.sources.get(tag)
                configuration = source.configuration if source else dict.fromkeys(study.parameters)
                yield dict(zip(names, values, strict=True)) | dict(configuration), body, next(positions)


def _level(value: Any) -> Any:
    return level(value) if isinstance(value, float) else value


def _known(values: Mapping[str, Value | None]) -> dict[str, Value]:
    return {name: value for name, value in values.items() if value is not None}
