"""A system that takes its configuration at one URL, and gives its events at another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adaptor.core.capabilities import Capabilities
from adaptor.study import Study
from adaptor.study.target import capabilities_of
from adaptor.targets.base import Actuator, EventSource


def capabilities(table: Mapping[str, Any]) -> Capabilities:
    # The actuator changes the whole system. The source alone can tell two arms apart by their events' tags.
    only_measures = "events_url" in table and "configuration_url" not in table
    return Capabilities(splits_traffic=only_measures, is_live=True, sequential_because="reaches one system")


def open_source(study: Study) -> EventSource:
    from adaptor.targets.http.tagged import TaggedHttpSource
    from adaptor.targets.http.target import HttpConnection, HttpSource

    is_tagged = study.apply is not None and capabilities_of({"apply": study.apply}).splits_traffic
    return (TaggedHttpSource if is_tagged else HttpSource)(HttpConnection(study, "events_url"))


def open_actuator(study: Study) -> Actuator:
    from adaptor.targets.http.target import HttpActuator, HttpConnection

    return HttpActuator(HttpConnection(study, "configuration_url"))
