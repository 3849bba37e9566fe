"""The flags of `adaptor run`, which override the study's [operations]."""

from __future__ import annotations

from adaptor.errors import InputError
from adaptor.study import Study
from adaptor.study.operations import address_of


def with_flags(study: Study, metrics: str | None, log_format: str | None) -> Study:
    settings = study.operations
    if log_format not in (None, "text", "json"):
        raise InputError(f"--log-format should be text or json, not '{log_format}'.")
    try:
        address = settings.metrics if metrics is None else str(address_of(metrics))
    except ValueError as error:
        raise InputError(f"--metrics {error}.") from None
    overridden = settings.model_copy(update={"metrics": address, "log_format": log_format or settings.log_format})
    return study.model_copy(update={"operations": overridden})
