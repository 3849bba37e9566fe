"""Recorded events as the system."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adaptor.core.capabilities import Capabilities
from adaptor.study import Study
from adaptor.targets.base import EventSource


def capabilities(table: Mapping[str, Any]) -> Capabilities:
    return Capabilities(
        is_live=False, is_watchable=False, sequential_because="reads one trace in order", serves_several=False
    )


def open_source(study: Study) -> EventSource:
    from adaptor.targets.replay.recordings import open_recording

    return open_recording(study)
