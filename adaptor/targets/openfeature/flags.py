"""The feature flags that stand for an arm, as the OpenFeature Remote Evaluation Protocol (OFREP) writes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from adaptor.core.configuration import Value
from adaptor.core.directive import Arm
from adaptor.protocol import TAG_FIELD
from adaptor.study.parameters import ChoiceParameter, Parameter

CONFIGURATION_FLAG = "adaptor_configuration"
RESERVED_FLAGS = (CONFIGURATION_FLAG, TAG_FIELD)

Reason = Literal["STATIC", "SPLIT", "DEFAULT"]


def flags_of(arm: Arm, reason: Reason, parameters: Mapping[str, Parameter]) -> dict[str, dict[str, Any]]:
    """Returns each flag's evaluation by its key: one for each parameter, the whole configuration, and the tag."""
    configuration = {name: _typed(value, parameters.get(name)) for name, value in arm.configuration.items()}
    values = {**configuration, CONFIGURATION_FLAG: configuration, TAG_FIELD: arm.tag}
    # Python's provider falls back to the caller's default if the reason or the variant is missing.
    details = {"reason": reason, "variant": arm.tag, "metadata": {TAG_FIELD: arm.tag}}
    return {key: {"key": key, "value": value, **details} for key, value in values.items()}


def _typed(value: Value, parameter: Parameter | None) -> Value:
    """A flag has one type, and providers refuse 1 for a float. So a choice of 1 and 1.5 is served as 1.0 and 1.5."""
    has_floats = isinstance(parameter, ChoiceParameter) and any(isinstance(each, float) for each in parameter.values)
    return float(value) if has_floats and type(value) is int else value
