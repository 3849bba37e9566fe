"""`adaptor init`: a commented study to start from."""

from enum import StrEnum
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from adaptor.cli import traces
from adaptor.cli.options import names_in
from adaptor.errors import InputError


class StudyTemplate(StrEnum):
    kafka = "kafka"
    plain = "plain"
    function = "function"
    command = "command"
    http = "http"
    crowdnav = "crowdnav"


def init(
    study: Annotated[Path, typer.Argument(metavar="[FILE]", help="The file to write.")] = Path("study.toml"),
    template: Annotated[
        StudyTemplate | None, typer.Option(help="How adaptor reaches the system. By default kafka.")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option("--from", metavar="TRACE", help="Write a study that replays this trace.")
    ] = None,
    objective: Annotated[str, typer.Option(metavar="COL", help="With --from: the column of the metric.")] = "",
    goal: Annotated[
        traces.GoalChoice | None, typer.Option(help="With --from: whether lower or higher is better.")
    ] = None,
    parameters: Annotated[str, typer.Option(metavar="A,B", help="With --from: the columns to tune.")] = "",
    situation: Annotated[str, typer.Option(metavar="A,B", help="With --from: the situation's columns.")] = "",
    encoding: traces.Encoding = None,
    separator: traces.Separator = None,
    decimal: traces.DecimalMark = None,
    sheet: traces.Sheet = None,
    header_line: traces.HeaderLine = None,
    labels: traces.Labels = "",
    numbers: traces.NumberColumns = "",
) -> None:
    """Write a commented study file. It is a template, or a replay of a trace."""
    reading = encoding, separator, decimal, sheet, header_line, labels, numbers
    if trace is None:
        if any((objective, goal, parameters, situation, *reading)):
            raise InputError("These options describe a trace. Name it with --from TRACE.")
        _create(study, _template(template or StudyTemplate.kafka))
        typer.echo(f"Wrote {study}. Edit it, then run: adaptor check {study}")
        return
    if template:
        raise InputError("Give either --template or --from, not both.")
    from adaptor.traces.draft.study import draft

    opened = traces.open_trace(trace, *reading)
    drafted = draft(opened, study, objective, goal and goal.value, names_in(parameters), names_in(situation))
    _create(study, drafted.text)
    typer.echo("\n".join(drafted.guesses))
    typer.echo("Where a guess is wrong, edit the file, or use --objective, --goal, --parameters and --situation.")
    typer.echo(f"Wrote {study}. Run it with: adaptor run {study}")


def _template(template: StudyTemplate) -> str:
    if template == StudyTemplate.crowdnav:
        return files("crowdnav").joinpath("demo.toml").read_text(encoding="utf-8")
    parts = files("adaptor.cli").joinpath("templates")
    names = [template] if template == StudyTemplate.command else ["common", template]
    return "\n".join(parts.joinpath(f"{name}.toml").read_text(encoding="utf-8") for name in names)


def _create(study: Path, text: str) -> None:
    try:
        with study.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{study} exists already. Name another file: adaptor init FILE") from None
    except OSError as error:
        raise InputError(f"Cannot write {study}: {error.strerror}.") from None
