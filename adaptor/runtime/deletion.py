"""Deleting a study from its store, unless the system may still need the journal to get its baseline back."""

from __future__ import annotations

from collections.abc import Callable

from adaptor.core.formatting import suggest
from adaptor.errors import ClaimHeldError, InputError
from adaptor.queries.listing import StoredStudy, describe_study
from adaptor.stores.base import Store
from adaptor.stores.journal import read_journal


def delete_study(store: Store, name: str, confirm: Callable[[StoredStudy], None]) -> StoredStudy:
    """Returns what was deleted. `confirm` is called first, without the claim, and raises to keep the study."""
    if name not in (known := store.studies()):
        raise InputError(f"The store has no study '{name}'. {suggest(name, known) if known else 'It is empty.'}")
    if store.is_claimed(name):
        raise ClaimHeldError(f"The study '{name}' is running, so nothing was deleted. Stop the run first.")
    _require_baseline_in_force(store, name)
    confirm(found := describe_study(store, name))
    with store.claim(name):
        # A run may have come and gone while the question was open.
        _require_baseline_in_force(store, name)
        if len(store.journal(name)) != found.entries:
            raise InputError(f"The study '{name}' has changed meanwhile, so nothing was deleted. Try again.")
        store.delete_study(name)
    return found


def _require_baseline_in_force(store: Store, name: str) -> None:
    state = read_journal(store, name)
    if state.entries and (state.run_end is None or state.undelivered):
        cause = "was cut off" if state.run_end is None else "could not give the system its baseline"
        raise InputError(
            f"The last run of '{name}' {cause}, so a trial may still be in force, and nothing was deleted. "
            "Withdraw it with adaptor resend first, giving that study's own file."
        )
