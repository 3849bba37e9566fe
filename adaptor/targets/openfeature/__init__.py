"""A live system that asks `adaptor serve` for each request's configuration, through an OpenFeature provider."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adaptor.core.capabilities import Capabilities
from adaptor.study import Study
from adaptor.targets.base import Actuator


def capabilities(table: Mapping[str, Any]) -> Capabilities:
    return Capabilities(splits_traffic=True, is_live=True, sequential_because="reaches one live system")


def open_actuator(study: Study) -> Actuator:
    from adaptor.targets.openfeature.actuator import OpenFeatureActuator

    return OpenFeatureActuator(study)
