"""Operators' commands. An action goes through the store, whether or not a run is active."""

from __future__ import annotations

import time
from contextlib import closing, suppress

from adaptor.core.events import Events
from adaptor.core.formatting import RESEND_ADVICE
from adaptor.errors import AdaptorError, ClaimHeldError, InputError
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.actions import Abort, Action, Approve, Pause, Resend, RollBack
from adaptor.loop.machine import Loop
from adaptor.operations.webhook import open_webhook
from adaptor.runtime.action_inbox import ActionInbox
from adaptor.stores.base import Checkpoint, Store
from adaptor.stores.journal import read_entries, restored_loop
from adaptor.study import Study
from adaptor.targets import open_target

TIMEOUT_SECONDS = 30.0
JOURNAL_POLL_SECONDS = 0.05
SECONDS_BETWEEN_CLAIMS = 1.0
KILLED_RUN_REASON = "it was cut off"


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
                    _act_without_run(study, store, isinstance(action, Pause | Resend | Abort | RollBack | Approve))
            next_claim = time.monotonic() + SECONDS_BETWEEN_CLAIMS
        else:
            time.sleep(JOURNAL_POLL_SECONDS)
    raise AdaptorError(
        f"The run has not answered within {TIMEOUT_SECONDS:g} s; it may be in a long measurement. "
        "The action is stored, and takes effect as soon as the run reads it."
    )


def _act_without_run(study: Study, store: Store, always_send: bool) -> None:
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
            failure = _send_baseline(study, store, loop)
            loop.sent(failure, time.time())
            _commit(store, study.name, loop)
            if failure:
                lacks = "but the system could not be given its baseline"
                raise AdaptorError(f"The action is in the journal, {lacks}: {failure} {RESEND_ADVICE}")


def _commit(store: Store, name: str, loop: Loop) -> list[journal.Entry]:
    if entries := loop.drain():
        first, documents = loop.state.entries - len(entries), [entry.model_dump_json() for entry in entries]
        store.append(name, Checkpoint(time.time(), loop.position, Events(), (), first, documents))
    return entries


def _send_baseline(study: Study, store: Store, loop: Loop) -> str | None:
    """Returns why the baseline could not be sent, or None."""
    if study.source_table is None or loop.state.round.offers:
        return None
    try:
        with closing(open_target(study)) as target:
            if target.actuator.keeps_directive:
                target.start(loop.state.identity, loop.position, store.cursor(study.name))
                if found := target.actuator.other_owner():
                    return f"{found}, from a study '{study.name}' in another store."
                target.apply(loop.baseline_directive)
    except AdaptorError as error:
        return str(error)
    return None
