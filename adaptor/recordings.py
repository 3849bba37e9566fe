"""What a replay serves: the rows of a trace, or the events of another study."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any, Self

from pydantic import Field, model_validator
from pydantic_core import to_json

from adaptor.directive import Value
from adaptor.errors import InputError
from adaptor.events import field_of
from adaptor.loop.dropped import Dropped
from adaptor.sources import stored_study
from adaptor.stores import open_store
from adaptor.study import Study
from adaptor.study.parameters import ChoiceParameter
from adaptor.study.sections import USER_FIELDS, Name
from adaptor.study.trace_options import TraceOptions
from adaptor.targets.replay import ReplayTarget, Row
from adaptor.traces.reader import Trace, level
from adaptor.words import counted, suggest

Fields = Mapping[str, Any]


class ReplaySettings(TraceOptions):
    path: Name | None = Field(None, description="A trace.")
    study: Name | None = Field(None, description="Another study in the same store.")
    where: dict[Name, Value] = Field(default_factory=dict, description="Replays only the rows with these values.")

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.path is None) == (self.study is None):
            raise ValueError('a replay needs either path = "trace.csv" or study = "another-study"')
        return self


def open_replay(study: Study) -> ReplayTarget:
    settings = study.target_settings(ReplaySettings)
    source = f"The study '{settings.study}'" if settings.path is None else study.resolve(settings.path).name
    notes: list[str] = []
    recorded = _of_study(study, settings) if settings.path is None else _of_trace(study, settings, settings.path)
    return ReplayTarget(study, source, _rows(study, settings, recorded, source, notes), notes)


def _rows(
    study: Study, settings: ReplaySettings, recorded: Iterator[tuple[Fields, bytes]], source: str, notes: list[str]
) -> Iterator[Row]:
    """Once all are read, `notes` says which were left out."""
    left_out: Counter[str] = Counter()
    for fields, body in recorded:
        if any(_level(fields[name]) != _level(value) for name, value in settings.where.items()):
            continue
        configuration = {name: each.admit(_level(fields[name])) for name, each in study.parameters.items()}
        situation = {name: each.level(_level(fields[name])) for name, each in study.situation.items()}
        unusable = [name for name, value in (configuration | situation).items() if value is None]
        if unusable:
            cause = "missing" if fields[unusable[0]] is None else "outside the study's values"
            left_out[f"{unusable[0]} is {cause}"] += 1
        else:
            yield _known(situation), _known(configuration), body
    notes += [f"{source}: left out {counted(rows, 'row')} where {reason}." for reason, rows in left_out.items()]


def _of_trace(study: Study, settings: ReplaySettings, path: str) -> Iterator[tuple[Fields, bytes]]:
    trace = Trace(study.resolve(path), settings)
    measured = list(
        dict.fromkeys([study.objective.metric, *(each.metric for each in study.guardrails), *study.situation])
    )
    # Without its user, a user's repeated events would pass for independent ones.
    users = [study.sampling.user] if study.sampling.user else [name for name in USER_FIELDS if trace.find(name)]
    measured += [name for name in users if name not in measured]
    names = list(dict.fromkeys([*measured, *study.parameters, *settings.where]))
    texts = [name for name, each in study.parameters.items() if isinstance(each, ChoiceParameter) and not each.ordered]
    texts += [name for name in users if name not in (*study.situation, *study.parameters)]
    texts += [name for name, value in settings.where.items() if isinstance(value, str)]
    for _, values in trace.rows(names, as_text=texts):
        fields = dict(zip(names, values, strict=True))
        event = {name: _level(fields[name]) if name in study.situation else fields[name] for name in measured}
        yield fields, to_json(event, inf_nan_mode="constants")


def _of_study(study: Study, settings: ReplaySettings) -> Iterator[tuple[Fields, bytes]]:
    if settings.study == study.name:
        raise InputError("target.study: a study cannot replay itself. Give the replay another name.")
    with closing(open_store(study, create=False)) as store:
        other = stored_study(store, str(settings.study), "target.study")
        for name in study.parameters.keys() - other.study.parameters.keys():
            fix = suggest(name, other.study.parameters)
            raise InputError(f"target.study: '{settings.study}' has no parameter '{name}'. {fix}")
        names = [*study.situation, *settings.where]
        dropped = Dropped(other)
        for page in store.events(other.study.name):
            events = page.events
            columns = [field_of(events.decoded.records, name) for name in names]
            for body, tag, spare, *values in zip(
                events.bodies, events.tags, dropped.reasons(events.tags), *columns, strict=True
            ):
                if spare:
                    continue
                source = other.sources.get(tag)
                configuration = source.configuration if source else dict.fromkeys(study.parameters)
                yield dict(zip(names, values, strict=True)) | dict(configuration), body


def _level(value: Any) -> Any:
    return level(value) if isinstance(value, float) else value


def _known(values: Mapping[str, Value | None]) -> dict[str, Value]:
    return {name: value for name, value in values.items() if value is not None}
