"""Operators' commands. An action goes through the store, whether or not a run is active."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from adaptor.core.events import Events
from adaptor.core.formatting import RESEND_ADVICE
from adaptor.errors import AdaptorError, ClaimHeldError, InputError, UnavailableError
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.actions import Abort, Action, Approve, Pause, Resend, RollBack
from adaptor.loop.machine import Loop
from adaptor.operations.webhook import open_webhook
from adaptor.runtime.action_inbox import ActionInbox
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint, Store
from adaptor.stores.journal import read_entries, read_journal, restored_loop
from adaptor.study import Study
from adaptor.targets import open_target
from adaptor.targets.base import Actuator
from adaptor.targets.registry import open_actuator

TIMEOUT_SECONDS = 30.0
JOURNAL_POLL_SECONDS = 0.05
SECONDS_BETWEEN_CLAIMS = 1.0
KILLED_RUN_REASON = "it was cut off"
RESTORE_WAIT_SECONDS = 900.0
"""How long a supervisor waits for the store, and a restarted run for the supervisor."""
RESTORE_ATTEMPTS = 3
HANDOVER_SECONDS = 5.0
"""The time that a supervisor has, from taking the claim, to record in the journal that its run has ended."""

logger = logging.getLogger("adaptor")


def act(store: Store, name: str, action: Action, known_entries: int, study: Study | None) -> None:
    """Sends the action, and returns once it is in the journal. Raises InputError if it is refused.

    `known_entries` is any length that the journal had before the call. If no run is active and `study` is given, this
    process carries the action out. Without `study` it waits for a run, since it has no target to apply a change to.
    """
    number, began = store.send(name, action.model_dump_json()), time.monotonic()
    next_claim = began
    while time.monotonic() - began < TIMEOUT_SECONDS:
        entries = list(read_entries(store, name, known_entries))
        known_entries += len(entries)
        for entry in entries:
            if isinstance(entry, journal.Acted) and entry.number == number:
                if entry.refusal:
                    raise InputError(entry.refusal)
                return
        if study and time.monotonic() >= next_claim:
            if not store.is_claimed(name):
                with suppress(ClaimHeldError):
                    acting_since = time.monotonic()
                    _act_without_run(study, store, isinstance(action, Pause | Resend | Abort | RollBack | Approve))
                    began += time.monotonic() - acting_since  # Waiting for the system is not waiting for a run.
            next_claim = time.monotonic() + SECONDS_BETWEEN_CLAIMS
        else:
            time.sleep(JOURNAL_POLL_SECONDS)
    raise AdaptorError(
        f"The run has not answered within {TIMEOUT_SECONDS:g} s; it may be in a long measurement. "
        "The action is stored, and takes effect as soon as the run reads it."
    )


def restore_after_kill(study: Study, run_started: float) -> None:
    """Sends the journal's latest baseline, unless a later run has started. The supervisor of a killed run calls it."""
    deadline, failures = time.monotonic() + RESTORE_WAIT_SECONDS, 0
    while failures < RESTORE_ATTEMPTS and time.monotonic() < deadline:
        try:
            with closing(open_store(study, create=False)) as store:
                # This also imports what the loop needs, which must not delay the handover once the claim is taken.
                state = restored_loop(store, study.name, list(read_entries(store, study.name))).state
                if state.entries and state.run.at.time == run_started:
                    _act_without_run(study, store, always_send=True, after_kill=True)
                return
        except (ClaimHeldError, UnavailableError):
            # A run that holds the claim may yet fail to start, and would then leave the candidate in force.
            time.sleep(SECONDS_BETWEEN_CLAIMS)
        except AdaptorError:
            failures += 1
            time.sleep(2**failures)


@contextmanager
def claim_after_restore(store: Store, name: str) -> Iterator[None]:
    """Holds the study's claim. It waits for a holder that is no run, such as a killed run's supervisor."""
    began, has_told = time.monotonic(), False
    with ExitStack() as stack:
        while True:
            try:
                stack.enter_context(store.claim(name))
                break
            except ClaimHeldError:
                is_restoring = read_journal(store, name).run_end is not None
                if time.monotonic() - began > (RESTORE_WAIT_SECONDS if is_restoring else HANDOVER_SECONDS):
                    raise
                if is_restoring and not has_told:
                    logger.warning("Waiting for another adaptor, which is restoring the baseline.")
                    has_told = True
        yield


def _act_without_run(study: Study, store: Store, always_send: bool, after_kill: bool = False) -> None:
    """Journals the pending actions, and then sends the baseline if it may have changed, or if `always_send`."""
    with open_webhook(study) as webhook, store.claim(study.name):
        loop = restored_loop(store, study.name, list(read_entries(store, study.name)))
        before, was_killed = loop.baseline_directive, loop.running
        loop.stop(KILLED_RUN_REASON, time.time())
        ActionInbox(store, study.name).deliver(loop)
        entries = _commit(store, study.name, loop)
        if webhook:
            webhook.announce(entries, loop.state)
        if always_send or was_killed or loop.baseline_directive != before:
            failure = _send_baseline(study, loop)
            loop.sent(failure, time.time())
            if after_kill and not failure:
                loop.note("A run was killed, and its supervisor restored the baseline.")
            _commit(store, study.name, loop)
            if failure:
                lacks = "but the system could not be given its baseline"
                raise AdaptorError(f"The action is in the journal, {lacks}: {failure} {RESEND_ADVICE}")


def _commit(store: Store, name: str, loop: Loop) -> list[journal.Entry]:
    if entries := loop.drain():
        first, documents = loop.state.entries - len(entries), [entry.model_dump_json() for entry in entries]
        store.append(name, Checkpoint(time.time(), loop.position, Events(), (), first, documents))
    return entries


def _send_baseline(study: Study, loop: Loop) -> str | None:
    """Returns why the baseline could not be sent, or None."""
    if (study.apply or study.target) is None or loop.state.round.offers:
        return None
    try:
        if study.apply:
            with closing(open_actuator(study, study.apply)) as actuator:
                return _apply_baseline(study, actuator, loop)
        with closing(open_target(study)) as target:
            return _apply_baseline(study, target.actuator, loop)
    except AdaptorError as error:
        return str(error)


def _apply_baseline(study: Study, actuator: Actuator, loop: Loop) -> str | None:
    """Starts the actuator alone, so that a rollback works while the measurement is down."""
    if actuator.keeps_directive:
        actuator.start(loop.state.identity, loop.position, {})
        if found := actuator.other_owner():
            return f"{found}, from a study '{study.name}' in another store."
        actuator.apply(loop.baseline_directive)
    return None
