"""Arguments that several commands share."""

import csv
from pathlib import Path
from typing import Annotated

import typer

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.")]
TraceFile = Annotated[Path, typer.Argument(metavar="TRACE", help="A CSV, TSV, JSON, Parquet or xlsx file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document; all else goes to standard error.")]


def names_in(listed: str) -> list[str]:
    """Splits an `A,B` option into names. A name that contains a comma must be in double quotes."""
    names = next(csv.reader([" ".join(listed.splitlines())], skipinitialspace=True), [])
    return [name.strip() for name in names if name.strip()]
