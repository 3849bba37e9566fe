"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study's TOML file.")]
TraceFile = Annotated[Path, typer.Argument(metavar="TRACE", help="A CSV, TSV, JSON, Parquet or xlsx file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document; all else goes to standard error.")]
