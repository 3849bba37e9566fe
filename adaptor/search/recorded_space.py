"""The search space of a replay."""

from dataclasses import dataclass

from adaptor.core.configuration import Configuration, Situation


@dataclass(frozen=True, slots=True)
class RecordedSpace:
    """The only configurations that can be tried in a situation, where the system is a recording."""

    situation: Situation
    configurations: tuple[Configuration, ...]
