"""`adaptor list` and `adaptor delete`: the studies in a store."""

import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adaptor.cli.options import AsJson, StudyFile
from adaptor.core.formatting import counted
from adaptor.errors import AdaptorError, InputError

if TYPE_CHECKING:
    from adaptor.queries.listing import StoredStudy

_IN_DEFAULT_STORE = {
    "name": "any",
    "parameters": {"x": {"type": "bool", "baseline": False}},
    "objective": {"metric": "y"},
}
"""A store is opened through a study, and one without a [store] table has the default store."""


def list_studies(
    study: Annotated[
        Path | None, typer.Argument(metavar="[STUDY]", help="A study file that names the store, if not the default.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the studies in a store."""
    from adaptor.cli.terminal import console, print_json, say, table
    from adaptor.queries import listing
    from adaptor.stores import open_store
    from adaptor.study import Study, load

    with closing(open_store(load(study) if study else Study.model_validate(_IN_DEFAULT_STORE), create=False)) as store:
        found = listing.list_studies(store)
    if as_json:
        print_json(found)
    elif found.studies:
        headings = "study", "state", "trials", "promoted", "events", "expired", "archived", "last entry (UTC)"
        console().print(table(headings, map(_row, found.studies)))
    else:
        say("The store has no study." if study else "This folder's default store has no study. Name a study file.")


def delete(
    study: StudyFile,
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Delete this study from the file's store instead.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask for confirmation.")] = False,
    as_json: AsJson = False,
) -> None:
    """Delete a study's journal and events from its store. It cannot be undone."""
    from adaptor.cli.terminal import print_json, say
    from adaptor.runtime.deletion import delete_study
    from adaptor.stores import open_store
    from adaptor.study import load

    if not study.exists() and not study.suffix:
        raise InputError(f"{study} is not a file. To delete by name, run: adaptor delete STUDY.toml --name {study}")
    loaded = load(study)
    with closing(open_store(loaded, create=False)) as store:
        deleted = delete_study(store, loaded.name if name is None else name, lambda found: _confirm(found, yes))
    say(f"Deleted {_contents(deleted)}.", stderr=as_json)
    if as_json:
        print_json(deleted)


def _confirm(found: "StoredStudy", yes: bool) -> None:
    from adaptor.cli.terminal import say

    if found.promotions:
        say("A system that has this study's promotion keeps it, and adaptor can no longer roll it back.", stderr=True)
    if not yes:
        say(f"Delete {_contents(found)}? It cannot be undone. [y/N]", stderr=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise AdaptorError("Nothing was deleted. Answer y, or pass --yes.")


def _contents(found: "StoredStudy") -> str:
    events = counted(found.events - found.deleted_events, "event")
    if found.archived_events:
        events += f", and {counted(found.archived_events, 'event')} that workers archived"
    return f"the study '{found.name}', with {counted(found.trials, 'trial')} and {events}"


def _row(found: "StoredStudy") -> list[str]:
    counts = found.trials, found.promotions, found.events, found.deleted_events, found.archived_events
    last_entry = f"{found.last_entry:%Y-%m-%d %H:%M}" if found.last_entry else ""
    return [found.name, found.state, *(f"{count:,}" for count in counts), last_entry]
