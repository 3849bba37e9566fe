"""What the OpenFeature endpoint serves: the journal's baseline, and a trial for as long as its run renews it.

The baseline comes from the store, so it needs no run and survives a restart of the server. A trial needs both the
journal, where it must be open, and a directive from the run that has not expired. A directive is accepted only if it
agrees with the journal, so a run learns from the answer whether it is in force, and nobody can serve anything else.
"""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from adaptor.core.configuration import Configuration
from adaptor.core.directive import Arm
from adaptor.errors import InputError, UnavailableError
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL
from adaptor.protocol import DEFAULT_TAG, WireDirective
from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.study.parameters import Parameter
from adaptor.targets.openfeature.actuator import OTHER_STORE
from adaptor.targets.openfeature.flags import Reason, flags_of
from adaptor.web.live.poller import SLOW, Poller
from adaptor.web.read_model import ReadModel, ReplacedError

JOURNAL_SECONDS = 1.0
STORE_TIMEOUT_SECONDS = 5.0

logger = logging.getLogger("adaptor")


@dataclass(frozen=True, slots=True)
class _Snapshot:
    """What the journal allowed when it was last read. Tags include the study's prefix."""

    identity: str
    parameters: Mapping[str, Parameter]
    baseline: Arm
    trial_arms: Mapping[str, Configuration] = field(default_factory=dict)
    """The arms of the trials, or of the holdback, that may run now, by tag."""

    def allows(self, directive: WireDirective) -> bool:
        arms = directive.trial.arms if directive.trial else ()
        is_open = all(self.trial_arms.get(arm.tag) == arm.configuration for arm in arms)
        return is_open and directive.baseline == self.baseline


@dataclass(frozen=True, slots=True)
class _Received:
    directive: WireDirective
    at: float
    """By the monotonic clock."""


class FlagState:
    """Call `start` first and `close` last. The other methods may be called from any thread."""

    def __init__(self, study: Study) -> None:
        self.study = study
        self._read_model = ReadModel(study.name)
        self._poller = Poller(study, self._read, JOURNAL_SECONDS, idle_seconds=math.inf)
        # These two are replaced and never mutated, so that an evaluation needs no lock.
        self._snapshot: _Snapshot | None = None
        self._received: _Received | None = None
        self._warned = False

    def start(self) -> None:
        self._poller.request(STORE_TIMEOUT_SECONDS)

    def close(self) -> None:
        self._poller.close()

    def evaluate(self, user: bytes | None) -> dict[str, dict[str, Any]]:
        """Returns the user's flags without waiting. Raises UnavailableError until the store has been read once."""
        snapshot, received = self._snapshot, self._received
        if snapshot is None:
            raise UnavailableError("The store has not been read yet, so the baseline is not known.")
        arm = snapshot.baseline
        reason: Reason = "STATIC"
        if received and snapshot.allows(received.directive):
            chosen = received.directive.arm_for(user or b"", now=time.time(), age=time.monotonic() - received.at)
            if chosen != arm and user is None:
                # A random arm for each flag would mix the arms within one request, and under the wrong tag.
                reason = "DEFAULT"
                self._warn_of_missing_key()
            elif chosen != arm:
                arm, reason = chosen, "SPLIT"
        return flags_of(arm, reason, snapshot.parameters)

    def identity(self) -> str:
        """The stored study's identity, or an empty string if it has never run."""
        return self._fresh_snapshot().identity

    def receive(self, directive: WireDirective) -> str:
        """Puts the directive in force, and returns the study's identity.

        Raises InputError if it is from another study or store, and UnavailableError if it cannot be served now.
        """
        received, snapshot = _Received(directive, time.monotonic()), self._snapshot
        if directive.study != self.study.name:
            raise InputError(f"It serves the study '{self.study.name}'. Check apply.url.")
        if snapshot and directive.trial is None and directive.baseline.tag.startswith(f"{snapshot.identity}."):
            # Withdrawing a trial must not wait for the store, which may be down.
            self._received = None
        # Without the store even the baseline is refused, so that the run holds once, and not at each new attempt.
        if self._poller.failure or not (snapshot and snapshot.allows(directive)):
            snapshot = self._fresh_snapshot()
        if not directive.baseline.tag.startswith(f"{snapshot.identity}."):
            raise InputError(f"It follows another store. {OTHER_STORE}")
        if not snapshot.allows(directive):
            raise UnavailableError("The directive does not agree with the journal that it reads.")
        if directive.trial and directive.trial.expires_at <= time.time():
            raise UnavailableError("The trial had expired when it arrived. Raise apply.expiry.")
        self._received = received
        return snapshot.identity

    def _fresh_snapshot(self) -> _Snapshot:
        answered = self._poller.request(STORE_TIMEOUT_SECONDS, fresh=True)
        if self._poller.failure or not answered or self._snapshot is None:
            raise UnavailableError(f"It cannot read the store. {self._poller.failure or SLOW}")
        return self._snapshot

    def _read(self, store: Store) -> None:
        read_model = self._read_model
        try:
            update = read_model.read(store)
        except ReplacedError:
            update = (read_model := ReadModel(self.study.name)).read(store)
        # If applying the update fails halfway, the next poll starts from an empty read model.
        self._read_model = ReadModel(self.study.name)
        read_model.apply_update(update)
        self._read_model, self._snapshot = read_model, _snapshot_of(read_model.state, self.study)

    def _warn_of_missing_key(self) -> None:
        if not self._warned:
            self._warned = True
            logger.warning("A flag was evaluated without a targetingKey. Such a request never takes part in a trial.")


def _snapshot_of(state: StudyState, study: Study) -> _Snapshot:
    if not state.entries:
        return _Snapshot("", study.parameters, Arm(study.baseline, DEFAULT_TAG))
    prefix = f"{state.identity}."
    may_split = not (state.run_end or state.held or state.paused)
    trials = state.current_search.open_trials if may_split else []
    # Earlier steps count too: the run stores a new step before it sends it, and the trial must not flicker meanwhile.
    arms = {
        prefix + trial.started.tag(step, arm): configuration
        for trial in trials
        for step in range(trial.step + 1)
        for arm, configuration in ((CONTROL, trial.started.baseline), (CANDIDATE, trial.started.configuration))
    }
    if may_split and state.holdback:
        tags = (prefix + tag for tag in state.holdback_tags(state.situation))
        arms |= dict(zip(tags, state.baselines_in(state.situation)[-2:], strict=True))
    return _Snapshot(state.identity, state.study.parameters, Arm(state.baseline, prefix + state.baseline_tag), arms)
