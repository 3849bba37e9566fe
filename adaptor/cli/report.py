"""`adaptor report`, and writing a page to a file."""

import os
from contextlib import closing
from pathlib import Path
from secrets import token_hex
from typing import Annotated

import typer

from adaptor.cli.options import StudyFile
from adaptor.errors import AdaptorError, InputError

ReportFile = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The HTML file.")]


def report(study: StudyFile, output: ReportFile = Path("report.html")) -> None:
    """Write what happened in a study as one HTML file. It opens with no network."""
    write_report(study, output)
    typer.echo(f"Wrote {output}.", err=True)


def write_report(file: Path, output: Path) -> None:
    from adaptor.stores import open_store
    from adaptor.study import load
    from adaptor.web.read_model import load_read_model
    from adaptor.web.report import report_of

    study = load(file)
    check_page(output)
    with closing(open_store(study, create=False)) as store:
        read_model = load_read_model(store, study.name, study)
    if not read_model.state.entries:
        typer.echo(f"Note: the study '{study.name}' has not run in this store.", err=True)
    write_page(output, report_of(read_model, study))


def check_page(path: Path, argument: str = "--output") -> None:
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    # A mistyped name must not replace a study, a trace or a store.
    if path.exists() and not (path.is_file() and path.resolve().suffix.lower() in (".html", ".htm")):
        raise InputError(f"Cannot write {path}: it exists, and is not an HTML file. Give {argument} another name.")


def write_page(path: Path, html: str) -> None:
    """Writes the file atomically."""
    real = Path(os.path.realpath(path))
    part = real.with_name(f".adaptor-{token_hex(6)}.part")
    try:
        part.write_bytes(html.encode(errors="replace"))
        part.replace(real)
    except OSError as error:
        raise AdaptorError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        part.unlink(missing_ok=True)
