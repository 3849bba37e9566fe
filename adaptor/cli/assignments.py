"""Configurations and situations as an operator types them: `a=1,b=2`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.formatting import describe
from adaptor.errors import InputError
from adaptor.queries.prediction_parser import QueryParser
from adaptor.study import Study
from adaptor.study.parameters import ChoiceParameter


def configuration_in(texts: Iterable[str], study: Study) -> Configuration:
    """Parses `a=1,b=2` into a partial configuration, which has only the named parameters."""
    # A choice such as "-XX:A=1,B=2" looks like two pairs.
    listed = {name: each.values for name, each in study.parameters.items() if isinstance(each, ChoiceParameter)}
    whole = {f"{name}={value}" for name, values in listed.items() for value in values}
    pairs = [pair for text in texts for pair in ([text] if text in whole else _pairs([text]))]
    return QueryParser(study, ()).parse_arguments(pairs, ())[1]


def situation_in(texts: Iterable[str], study: Study, known: Sequence[Situation]) -> Situation:
    wanted = QueryParser(study, known).parse_arguments((), _pairs(texts))[0]
    found = [situation for situation in known if wanted.items() <= situation.items()]
    if len(found) != 1:
        options = "; ".join(map(describe, found or known)) or "none yet"
        raise InputError(f"--situation: {describe(wanted)} fits {'several' if found else 'none'} of these: {options}.")
    return found[0]


def _pairs(texts: Iterable[str]) -> list[str]:
    """Splits only at a comma that is followed by `name=`, so that a value may contain commas."""
    return [pair for text in texts for pair in re.split(r",(?=[^,=]+=)", text)]
