"""The commands that work on a trace alone."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adaptor.cli.options import AsJson, TraceFile, names_in
from adaptor.cli.report import check_page, write_page
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.study.objective import Objective
    from adaptor.traces.reader import Trace


class GoalChoice(StrEnum):
    minimize = "minimize"
    maximize = "maximize"


class TestChoice(StrEnum):
    auto = "auto"
    pooled = "pooled"
    welch = "welch"
    mannwhitney = "mannwhitney"


GoalOption = Annotated[GoalChoice, typer.Option(help="Whether lower or higher is better.")]
LogOption = Annotated[bool, typer.Option("--log", help="Work on the logarithm of the objective.")]
Encoding = Annotated[str | None, typer.Option(metavar="NAME", help="The text's encoding, such as cp1252.")]
Separator = Annotated[str | None, typer.Option(metavar="CHAR", help="The field separator: a character, or tab.")]
DecimalMark = Annotated[str | None, typer.Option(metavar="MARK", help="The decimal mark: a point or a comma.")]
Sheet = Annotated[str | None, typer.Option(metavar="NAME", help="The sheet of a workbook.")]
HeaderLine = Annotated[int | None, typer.Option(metavar="N", help="The line with the columns' names.")]
Labels = Annotated[str, typer.Option(metavar="A,B", help="Columns of names, where each spelling is its own level.")]
NumberColumns = Annotated[
    str, typer.Option(metavar="A,B", help="Columns of numbers, where 1.1 and 1.10 are one level.")
]
Plots = Annotated[Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the plots as one HTML file.")]


def analyze(
    trace: TraceFile,
    objective: Annotated[str, typer.Option(metavar="COL", help="The column of the metric.")],
    factors: Annotated[str, typer.Option(metavar="A,B", help="By default, every usable column.")] = "",
    by: Annotated[str, typer.Option(metavar="COL", help="Fit a model for each value of these columns.")] = "",
    goal: GoalOption = GoalChoice.minimize,
    log: LogOption = False,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: DecimalMark = None,
    sheet: Sheet = None,
    header_line: HeaderLine = None,
    labels: Labels = "",
    numbers: NumberColumns = "",
    output: Plots = None,
    as_json: AsJson = False,
) -> None:
    """Rank the effects in a trace with a factorial ANOVA."""
    from adaptor.cli.show import show_models
    from adaptor.traces import analysis

    if output:
        check_page(output)
    opened = open_trace(trace, encoding, separator, decimal, sheet, header_line, labels, numbers)
    measured = _objective(objective, goal, log)
    found = analysis.analyze(opened, measured, _columns(opened, factors), _columns(opened, by))
    show_models(found.models, found.notes, as_json)
    if output:
        from adaptor.web.trace_pages import analysis_page

        write_page(output, analysis_page(trace.name, measured, found))
        typer.echo(f"Wrote {output}.", err=True)


def compare(
    trace: TraceFile,
    baseline: Annotated[str, typer.Option(metavar="A", help="A column, or with --by, a value in that column.")],
    candidate: Annotated[str, typer.Option(metavar="B", help="The candidate's column or value.")],
    by: Annotated[str | None, typer.Option(metavar="COL", help="The column that names each row's arm.")] = None,
    objective: Annotated[str | None, typer.Option(metavar="COL", help="With --by, the metric's column.")] = None,
    goal: GoalOption = GoalChoice.minimize,
    log: LogOption = False,
    test: Annotated[TestChoice, typer.Option(help="auto allows for dependent rows.")] = TestChoice.auto,
    alpha: Annotated[float, typer.Option(help="The significance level.")] = 0.05,
    min_effect: Annotated[float, typer.Option(min=0, help="The gain to exceed, on the tested scale.")] = 0.0,
    user: Annotated[
        str | None,
        typer.Option(metavar="COL", help="The column of each row's user. By default one named like user_id."),
    ] = None,
    time: Annotated[
        str | None, typer.Option(metavar="COL", help="The column of each row's time. By default one named like that.")
    ] = None,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: DecimalMark = None,
    sheet: Sheet = None,
    header_line: HeaderLine = None,
    labels: Labels = "",
    numbers: NumberColumns = "",
    output: Plots = None,
    as_json: AsJson = False,
) -> None:
    """Test, one-tailed, whether a candidate is better than a baseline."""
    from adaptor.cli.show import show_verdict
    from adaptor.traces import comparison
    from adaptor.traces.arms import read_arms

    if (by is None) != (objective is None):
        raise InputError("--by and --objective go together. Without them, --baseline and --candidate name columns.")
    if not 0 < alpha < 0.5:
        raise InputError("--alpha must lie between 0 and 0.5.")
    if output:
        check_page(output)
    measured = _objective(objective or candidate, goal, log)
    opened = open_trace(trace, encoding, separator, decimal, sheet, header_line, labels, numbers)
    arms = read_arms(opened, (baseline, candidate), by, measured, user, time)
    verdict = comparison.compare(arms, measured, test, alpha, min_effect, in_columns=by is None)
    named = measured if by else measured.model_copy(update={"metric": "the value"})
    show_verdict(verdict, named, alpha, as_json)
    if output:
        from adaptor.web.trace_pages import comparison_page

        values = arms.values[~arms.candidate], arms.values[arms.candidate]
        page = comparison_page(trace.name, (baseline, candidate), values, named, verdict, alpha, min_effect)
        write_page(output, page)
        typer.echo(f"Wrote {output}.", err=True)


def open_trace(
    path: Path,
    encoding: str | None,
    separator: str | None,
    decimal: str | None,
    sheet: str | None,
    header_line: int | None,
    labels: str,
    numbers: str,
) -> "Trace":
    from pydantic import ValidationError

    from adaptor.traces.reader import Trace, TraceOptions

    stated = {"encoding": encoding, "separator": separator, "decimal": decimal, "sheet": sheet}
    columns = {"labels": names_in(labels), "numbers": names_in(numbers)}
    try:
        return Trace(path, TraceOptions.model_validate({**stated, **columns, "header_line": header_line}))
    except ValidationError as error:
        finding = error.errors()[0]
        flag = "".join(f"--{key}: ".replace("_", "-") for key in finding["loc"])
        raise InputError(f"{flag}{finding['msg'].removeprefix('Value error, ').removeprefix('Input ')}.") from None


def _objective(metric: str, goal: GoalChoice, log: bool) -> "Objective":
    from adaptor.study.objective import Objective

    if not metric:
        raise InputError("A column's name cannot be empty.")
    return Objective(metric=metric, goal=goal.value, transform="log" if log else "none")


def _columns(trace: "Trace", listed: str) -> list[str]:
    return [listed] if listed and trace.find(listed) and "," in listed else names_in(listed)
