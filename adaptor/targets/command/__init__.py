"""A program as the system: one run of it for each event."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from adaptor.core.capabilities import Capabilities

if TYPE_CHECKING:  # Every worker process imports this package, and needs no pydantic.
    from collections.abc import Mapping

    from adaptor.study import Study
    from adaptor.targets.base import EventSource


def capabilities(table: Mapping[str, Any]) -> Capabilities:
    return Capabilities(is_live=False, default_samples=5, serves_several=False)


def open_source(study: Study) -> EventSource:
    from adaptor.targets.command.settings import command_of
    from adaptor.targets.parallel.target import ParallelRunner

    command = command_of(study)
    if study.parallel.dask is None:
        command.prepare()
    return ParallelRunner(study, command)
