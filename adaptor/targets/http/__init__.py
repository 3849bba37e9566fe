"""A system that takes its configuration at one URL, and gives its events at another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adaptor.core.capabilities import Capabilities
from adaptor.study import Study
from adaptor.targets.base import Actuator, EventSource


def capabilities(table: Mapping[str, Any]) -> Capabilities:
    return Capabilities(splits_traffic=False, is_live=True, sequential_because="reaches one system")


def open_source(study: Study) -> EventSource:
    from adaptor.targets.http.target import HttpConnection, HttpSource

    return HttpSource(HttpConnection(study, "events_url"))


def open_actuator(study: Study) -> Actuator:
    from adaptor.targets.http.target import HttpActuator, HttpConnection

    return HttpActuator(HttpConnection(study, "configuration_url"))
