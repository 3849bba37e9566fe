"""`adaptor export`: a study's raw events as a trace."""

import os
import signal
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adaptor.cli.options import StudyFile
from adaptor.core.formatting import counted
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.study import Study
    from adaptor.traces.writer import ColumnType, OutputRow

OutputOption = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="FILE", help="Write .csv, .jsonl or .parquet; add .gz to compress."),
]


def export(study: StudyFile, output: OutputOption = None) -> None:
    """Print a study's raw events as a CSV trace. --output writes them to a file."""
    from adaptor.queries.export.snapshot import EventSnapshot
    from adaptor.queries.export.table import ExportTable
    from adaptor.queries.listing import deletion_text
    from adaptor.stores import open_store
    from adaptor.stores.base import Deleted
    from adaptor.study import load
    from adaptor.traces.writer import Output

    loaded = load(study)
    if output:
        _refuse_to_overwrite_inputs(output, study, loaded)
    file = Output(output) if output else None
    with closing(open_store(loaded, create=False)) as store, closing(EventSnapshot(loaded, store)) as snapshot:
        if not snapshot.size and not snapshot.state.entries:
            raise InputError(f"The study '{loaded.name}' has not run in this store, so there is nothing to export.")
        table = ExportTable(snapshot)
        if file is None:
            print_csv(table.columns, table.batches())
        else:
            with _cleaning_up_at_sigterm():
                file.write(table.columns, table.batches())
            typer.echo(f"Wrote {counted(snapshot.size, 'event')} to {output}.", err=True)
    if snapshot.deleted != Deleted():
        lacking = "The export lacks them, so its oldest trials may be missing or incomplete."
        typer.echo(f"Warning: {deletion_text(snapshot.deleted)} {lacking}", err=True)


def print_csv(columns: Mapping[str, "ColumnType"], batches: Iterable[list["OutputRow"]]) -> None:
    from adaptor.traces.writer import write_csv

    try:
        write_csv(sys.stdout.buffer, columns, batches)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Python flushes once more at exit, which must not fail.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _refuse_to_overwrite_inputs(output: Path, file: Path, study: "Study") -> None:
    from adaptor.stores import DEFAULT_PATH

    inputs = [(file, "the study file")]
    inputs += [(study.resolve(trace.path), "its knowledge") for trace in study.knowledge.traces]
    if study.store.type == "sqlite":
        inputs.append((study.resolve(study.store.path) if study.store.path else DEFAULT_PATH, "the store"))
    if study.target and study.target.type == "replay" and (path := (study.target.model_extra or {}).get("path")):
        inputs.append((study.resolve(str(path)), "the trace that it replays"))
    for path, role in inputs:
        if output.exists() and path.exists() and output.samefile(path):
            raise InputError(f"The study needs {output}: it is {role}. Give --output another file.")


@contextmanager
def _cleaning_up_at_sigterm() -> Iterator[None]:
    """Turns SIGTERM into SystemExit, so that the partly written file is removed."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
