"""A runner that makes steps only while its caller waits, as ask and tell needs."""

from __future__ import annotations

import time
from collections.abc import Callable

from adaptor.runtime.runner import Runner
from adaptor.runtime.signals import deferred_signals
from adaptor.targets.base import POLL_SECONDS


class SteppedRunner(Runner):
    """Call `prepare`, then `step_until` any number of times, and then `stop`.

    It is for a target that applies nothing, and so has no baseline to restore.
    """

    def step_until(self, is_done: Callable[[], bool]) -> None:
        """Makes at least one step, and goes on until `is_done` or the end of the run. Every step is stored."""
        with deferred_signals() as self._signals:
            while self.loop.running:
                self._step()
                # After a signal, one more step records the end of the run.
                if is_done() and not self._signals:
                    break
                if self.loop.state.held:
                    time.sleep(POLL_SECONDS)
            self._planner.finish()
        # The caller measures next, which the health check must not mistake for a stuck loop.
        self._hooks.before_step(self.loop, self._target)

    def stop(self, reason: str) -> None:
        """Ends the run in the journal. An open trial continues in the next run."""
        self._deadline = 0  # Do not wait for a store that is down.
        self.loop.stop(reason, time.time())
        self._commit()
