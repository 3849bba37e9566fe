"""What every actuator of a whole system needs: to skip what has not changed, to wait until ready, and to restore."""

from __future__ import annotations

import time
from collections.abc import Callable

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Directive
from adaptor.core.events import Cursor, MeasurementFailure
from adaptor.core.formatting import describe, last_line
from adaptor.errors import AdaptorError
from adaptor.targets.apply.commands import ApplyError
from adaptor.targets.apply.readiness import ReadinessCheck
from adaptor.targets.base import Actuator, ProbeResult

RESTORE_PAUSE_SECONDS = 1.0


class RestoreError(AdaptorError):
    """The system did not take its baseline. `failure` is that of the candidate before it, if there was one."""

    def __init__(self, message: str, failure: MeasurementFailure | None) -> None:
        super().__init__(message)
        self.failure = failure


class GuardedActuator(Actuator):
    def __init__(self, actuator: Actuator, readiness: ReadinessCheck | None) -> None:
        self._actuator, self._readiness, self.keeps_directive = actuator, readiness, actuator.keeps_directive
        self._has: Configuration | None = None
        """None at first, and after any change that failed, since that may have been made in part."""
        self._may_have: list[Configuration] = []
        """The last configuration that the system took, and each that it was given since."""
        self._failure: MeasurementFailure | None = None
        """A candidate's failure that is not reported yet. An outage during the restore must not give it a new try."""
        self.on_reapply: Callable[[], None] = lambda: None

    def probe(self, baseline: Configuration) -> ProbeResult:
        checks = self._readiness.findings(baseline) if self._readiness else []
        return ProbeResult([*self._actuator.probe(baseline).findings, *checks])

    def start(self, identity: str, position: int, cursor: Cursor) -> None:
        self._actuator.start(identity, position, cursor)

    def apply(self, directive: Directive) -> MeasurementFailure | None:
        arm, baseline = directive.arm_at(0.0), Directive(directive.baseline, None, directive.situation)
        if arm.configuration == directive.baseline.configuration:
            self._restore(directive)
            return None
        if not (self._failure and self._failure.tag == arm.tag):
            if not (refusal := self._change(directive)):
                return None
            self._failure = MeasurementFailure(arm.tag, f"it could not be applied: {refusal.reason}", refusal.stderr)
        self._restore(baseline)
        failure, self._failure = self._failure, None
        return failure

    def reapply(self, directive: Directive) -> MeasurementFailure | None:
        self._has = None
        failure = self.apply(directive)
        self.on_reapply()
        return failure

    def keep_alive(self) -> None:
        self._actuator.keep_alive()

    def other_owner(self) -> str | None:
        return self._actuator.other_owner()

    def notes(self) -> list[str]:
        return self._actuator.notes()

    def close(self) -> None:
        self._actuator.close()

    def _change(self, directive: Directive) -> MeasurementFailure | None:
        arm, send = directive.arm_at(0.0), self._actuator.apply if self._has else self._actuator.reapply
        if arm.configuration == self._has:
            return None
        self._has = None
        if arm.configuration not in self._may_have:
            self._may_have.append(arm.configuration)
        if failure := send(directive):
            return failure
        try:
            if self._readiness:
                self._readiness.wait(arm.configuration)
        except ApplyError as error:
            return MeasurementFailure(arm.tag, str(error), error.output)
        self._has, self._may_have = arm.configuration, [arm.configuration]
        return None

    def _restore(self, baseline: Directive) -> None:
        if self._change(baseline):
            time.sleep(RESTORE_PAUSE_SECONDS)
            if failure := self._change(baseline):
                raise self._restore_error(baseline.baseline.configuration, failure)

    def _restore_error(self, baseline: Configuration, failure: MeasurementFailure) -> RestoreError:
        said = last_line(failure.stderr or "")
        cause = failure.reason + ("" if said in failure.reason else f" ({said})")
        others = dict.fromkeys(describe(each) for each in self._may_have if each != baseline)
        return RestoreError(
            f"The baseline ({describe(baseline)}) could not be applied: {cause}. The system may still have "
            f"{' or '.join(others) or 'the configuration that it had before'}, or a part of that.",
            self._failure,
        )
