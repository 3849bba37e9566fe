"""Applying a configuration by calling a Python function."""

from __future__ import annotations

import traceback
from collections.abc import Callable

from adaptor.core.configuration import Configuration
from adaptor.targets.apply.base import ConfigurationActuator
from adaptor.targets.apply.commands import ApplyError
from adaptor.targets.secrets import Secrets

Apply = Callable[[Configuration], object]


class FunctionActuator(ConfigurationActuator):
    keeps_directive = False
    """The function is gone once the run's process is, so nothing else can call it."""

    def __init__(self, apply: Apply) -> None:
        self._apply = apply

    def change(self, configuration: Configuration, before: Configuration | None) -> None:
        try:
            self._apply(dict(configuration))
        except Exception as error:
            secrets, first = Secrets(), error.__traceback__ and error.__traceback__.tb_next
            frames = "".join(traceback.format_exception(type(error), error, first))
            raise ApplyError(secrets.reason(f"{type(error).__name__}: {error}"), secrets.stderr(frames)) from None
