"""A program as the system: one run for each event."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from adaptor.study import Study
    from adaptor.targets.base import Target


def open_target(study: Study) -> Target:
    # Late, since every worker process imports this package and needs no pydantic.
    from adaptor.targets.command.settings import command_of
    from adaptor.targets.parallel.target import ParallelRunner

    command = command_of(study)
    if study.parallel.dask is None:
        command.prepare()
    return ParallelRunner(study, command)
