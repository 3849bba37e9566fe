"""A live system, reached through Kafka."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adaptor.core.capabilities import Capabilities
from adaptor.study import Study
from adaptor.targets.base import Actuator, EventSource


def capabilities(table: Mapping[str, Any]) -> Capabilities:
    splits = table.get("protocol") != "plain"
    return Capabilities(splits_traffic=splits, is_live=True, sequential_because="reaches one live system")


def open_source(study: Study) -> EventSource:
    from adaptor.targets.kafka.target import open_source

    return open_source(study)


def open_actuator(study: Study) -> Actuator:
    from adaptor.targets.kafka.target import open_actuator

    return open_actuator(study)
