"""The table of a study file that says where trials run side by side."""

from __future__ import annotations

from pydantic import Field

from adaptor.study.base import Section


class Parallel(Section):
    workers: int | None = Field(None, ge=1, description="Trials at a time. By default 1, or a cluster's threads.")
    dask: str | None = Field(None, description="The address of a Dask scheduler.")
