"""The base class of an actuator that gives the whole system one configuration."""

from __future__ import annotations

from abc import abstractmethod

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Directive
from adaptor.core.events import MeasurementFailure
from adaptor.targets.apply.commands import ApplyError
from adaptor.targets.base import Actuator


class ConfigurationActuator(Actuator):
    """It applies whatever it is given. `GuardedActuator` skips what has not changed, and restores after a failure."""

    keeps_directive = True
    _applied: Configuration | None = None

    @abstractmethod
    def change(self, configuration: Configuration, before: Configuration | None) -> None:
        """Returns once the system has the configuration, or raises ApplyError. `before` is None if it is unknown."""

    def apply(self, directive: Directive) -> MeasurementFailure | None:
        arm, before, self._applied = directive.arm_at(0.0), self._applied, None
        try:
            self.change(arm.configuration, before)
        except ApplyError as error:
            return MeasurementFailure(arm.tag, str(error), error.output)
        self._applied = arm.configuration
        return None

    def reapply(self, directive: Directive) -> MeasurementFailure | None:
        self._applied = None
        return self.apply(directive)
