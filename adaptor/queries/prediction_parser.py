"""Parsing prediction queries from the command line or from a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

from adaptor.core.configuration import Configuration, Situation, Value
from adaptor.core.formatting import counted, suggest
from adaptor.errors import InputError
from adaptor.queries.prediction import PredictionQuery
from adaptor.study import Study
from adaptor.study.parameters import ChoiceParameter
from adaptor.traces.cells import left_out_notes, no_usable_row
from adaptor.traces.column import Column
from adaptor.traces.escaping import text_of
from adaptor.traces.knowledge import parameter_value
from adaptor.traces.numerals import Notation
from adaptor.traces.reader import Trace


class QueryParser:
    def __init__(self, study: Study, situations: Sequence[Situation]) -> None:
        """`situations` are those that the study has seen. A query's values are matched to their spelling."""
        self._study, self._situations = study, situations

    def parse_arguments(self, settings: Sequence[str], situation: Sequence[str]) -> PredictionQuery:
        """Parses NAME=VALUE arguments: `settings` for parameters, and `situation` for situation variables."""
        if situation and not self._study.situation:
            raise InputError("--situation: the study has no [situation] table.")
        return (
            self._pairs(situation, self._study.situation, "situation variable"),
            self._pairs(settings, self._study.parameters, "parameter"),
        )

    def parse_file(self, trace: Trace, given: PredictionQuery) -> tuple[list[PredictionQuery], list[str]]:
        """Returns a query for each row, and notes for the user. The values in `given` apply to every row."""
        study, file = self._study, trace.path.name
        names = [name for name in (*study.parameters, *study.situation) if trace.find(name)]
        if not study.parameters.keys() & names:
            raise InputError(f"{file} has no column named as a parameter ({', '.join(study.parameters)}).")
        for name in (given[0] | given[1]).keys() & names:
            raise InputError(f"{name} is both a column of {file} and on the command line; keep one.")
        queries: list[PredictionQuery] = []
        empty: Counter[str] = Counter()
        for values in self._rows(trace, names):
            blank = [name for name in study.parameters if name in names and name not in values]
            inactive = study.conditions.inactive(study.baseline | given[1] | values) if blank else []
            empty.update(name for name in blank if name not in inactive)
            situation = {name: values.pop(name) for name in study.situation if name in values}
            queries.append((given[0] | situation, given[1] | values))
        if not queries:
            raise no_usable_row(trace, trace.left_out)
        notes = trace.reading_notes([]) + left_out_notes(trace, trace.left_out)
        notes += [f"{name} is empty in {counted(rows, 'row')}: the baseline's is used." for name, rows in empty.items()]
        absent = [name for name in study.parameters if name not in names and name not in given[1]]
        return queries, notes + [f"{file} has no column '{name}': the baseline's is used." for name in absent]

    def _rows(self, trace: Trace, names: Sequence[str]) -> Iterable[Configuration]:
        columns = {name: trace.column(name) for name in names}
        read: dict[tuple[str, str], Value] = {}
        for chunk in trace.chunks(names):
            for line, *fields in chunk.rows():
                cells = [(name, field) for name, field in zip(names, fields, strict=True) if field.strip()]
                for name, field in (cell for cell in cells if cell not in read):
                    value = self._value(name, columns[name], text_of(field), line)
                    if value is None:
                        raise columns[name].fault(line, text_of(field), f"but should be {self._allowed(name)}.")
                    read[name, field] = value
                yield {name: read[name, field] for name, field in cells}

    def _pairs(self, pairs: Sequence[str], names: Iterable[str], kind: str) -> Configuration:
        values: Configuration = {}
        for pair in pairs:
            name, equals, text = (part.strip() for part in pair.partition("="))
            if not equals:
                raise InputError(f"{pair!r} should be NAME=VALUE, with the name of a {kind}.")
            if name not in names:
                fix = f"Write --situation {pair}." if name in self._study.situation else suggest(name, names)
                raise InputError(f"Unknown {kind} {name!r}. {fix}")
            if name in values:
                raise InputError(f"{name} is given twice.")
            value = self._value(name, Column(name, Notation("."), "The command line, word"), text, 0)
            if value is None:
                raise InputError(f"{name} is {text!r}, but should be {self._allowed(name)}.")
            values[name] = value
        return values

    def _value(self, name: str, column: Column, text: str, line: int) -> Value | None:
        if name in self._study.parameters:
            return parameter_value(self._study.parameters[name], column, text, line)
        if (variable := self._study.situation[name]).edges:
            return text if text in variable.ranges else variable.level(column.number(text, line))
        if not (levels := self._levels(name)):
            return text
        return parameter_value(ChoiceParameter(type="choice", values=levels, baseline=levels[0]), column, text, line)

    def _levels(self, name: str) -> tuple[Value, ...]:
        return tuple(dict.fromkeys(situation[name] for situation in self._situations if name in situation))

    def _allowed(self, name: str) -> str:
        parameter = self._study.parameters.get(name)
        if parameter is None:
            levels = ", ".join(map(repr, self._levels(name)))
            return "a number" if self._study.situation[name].edges else f"one that the study has met: {levels}"
        return parameter.domain
