"""`adaptor init`: a commented study to start from."""

from enum import StrEnum
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from adaptor.errors import InputError


class Template(StrEnum):
    kafka = "kafka"
    plain = "plain"
    function = "function"
    crowdnav = "crowdnav"


def init(
    study: Annotated[Path, typer.Argument(metavar="[FILE]", help="The file to write.")] = Path("study.toml"),
    template: Annotated[Template, typer.Option(help="How adaptor reaches the system.")] = Template.kafka,
) -> None:
    """Write a commented study file to start from."""
    if template == Template.crowdnav:
        text = files("crowdnav").joinpath("demo.toml").read_text(encoding="utf-8")
    else:
        parts = files("adaptor.cli").joinpath("templates")
        text = "\n".join(parts.joinpath(f"{name}.toml").read_text(encoding="utf-8") for name in ("common", template))
    try:
        with study.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{study} exists already. Name another file: adaptor init FILE") from None
    except OSError as error:
        raise InputError(f"Cannot write {study}: {error.strerror}.") from None
    typer.echo(f"Wrote {study}. Edit it, then run: adaptor check {study}")
