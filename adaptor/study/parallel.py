"""The [parallel] table of a study file: how many trials run at a time, and where."""

from __future__ import annotations

import re

from pydantic import Field, field_validator

from adaptor.study.base import Section

_ADDRESS = re.compile(r"((tcp|tls)://)?([\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>\d{1,5})|(inproc|ucx|ws|wss)://[^@\s]+")


class Parallel(Section):
    workers: int | None = Field(
        None, ge=1, description="Trials at a time. By default 1, or all the threads of a Dask cluster."
    )
    dask: str | None = Field(
        None,
        description='The address of a [Dask](test-beds.md#dask) scheduler, such as `"tcp://scheduler:8786"`. It needs '
        "the extra `dask`. Without it, trials run on this machine.",
    )

    @field_validator("dask")
    @classmethod
    def _check_address(cls, address: str | None) -> str | None:
        if address is not None and not ((match := _ADDRESS.fullmatch(address)) and int(match["port"] or 0) < 2**16):
            raise ValueError('should be the address of a Dask scheduler, such as "tcp://localhost:8786"')
        return address

    @property
    def needs_workers(self) -> bool:
        return self.dask is not None or (self.workers or 1) > 1
