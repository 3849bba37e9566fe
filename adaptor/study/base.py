"""The base class of every table in a study file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.json_schema import SkipJsonSchema

from adaptor.core.formatting import suggest

Name = Annotated[str, Field(min_length=1)]
Alpha = Annotated[float, Field(gt=0, lt=0.5)]


class Section(BaseModel):
    # Hide the inputs in pydantic's messages, because an input may be a secret.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and cls.model_config.get("extra") == "forbid":
            known = cls.model_fields
            offered = [name for name, field in known.items() if SkipJsonSchema not in map(type, field.metadata)]
            unknown = [f"unknown key '{key}'. {suggest(str(key), offered)}" for key in data if key not in known]
            if unknown:
                raise ValueError(" Also: ".join(unknown))
        return data


def as_number(value: object) -> float:
    """Reads a key before its table is validated. Anything but a finite number gives 0, and is reported later."""
    try:
        number = float(str(value))
    except ValueError:
        return 0.0
    return number if math.isfinite(number) else 0.0


def table_of(data: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    """Reads a table before it is validated. Anything but a table gives an empty one."""
    return data[key] if isinstance(data.get(key), Mapping) else {}


def with_default(data: Mapping[str, Any], key: str, **defaults: Any) -> Mapping[str, Any]:
    table = data.get(key, {})
    return {**data, key: {**defaults, **table}} if isinstance(table, Mapping) else data


def given_keys(table: Any) -> dict[str, Any]:
    """The keys that are set, in a table or in the model of one."""
    keys = table if isinstance(table, Mapping) else getattr(table, "__dict__", {})
    return {key: value for key, value in keys.items() if value is not None}
