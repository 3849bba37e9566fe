"""The commands that work on a trace alone."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adaptor.cli.options import AsJson, TraceFile, names_in
from adaptor.cli.report import check_page, write_page
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.traces.reader import Trace

_AGGREGATE = re.compile(r"\b(sum|mean|count|p[0-9.]+)\s*\(")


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
StatisticOption = Annotated[str, typer.Option(metavar="NAME", help="mean, or a percentile such as p50 or p99.")]
Formula = Annotated[
    str | None, typer.Option(metavar="TEXT", help='Instead of --objective, as in "sum(requests) / sum(cpu_seconds)".')
]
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
    objective: Annotated[
        str, typer.Option(metavar="COL", help='The column of the metric, or a formula such as "sum(a) / sum(b)".')
    ],
    statistic: StatisticOption = "mean",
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
    from adaptor.cli.trace_goals import objective_from
    from adaptor.traces import analysis

    if output:
        check_page(output)
    opened = open_trace(trace, encoding, separator, decimal, sheet, header_line, labels, numbers)
    is_formula = _AGGREGATE.search(objective) and not opened.find(objective)
    metric, formula = (None, objective) if is_formula else (objective, None)
    measured = objective_from(metric, statistic, formula, goal.value, log)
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
    statistic: StatisticOption = "mean",
    formula: Formula = None,
    guardrail: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEYS", help="A bound that must hold, as in metric=latency_ms,statistic=p95,worse_by=0.1."
        ),
    ] = None,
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
    from adaptor.cli.terminal import say
    from adaptor.cli.trace_goals import guardrail_from, objective_from
    from adaptor.traces import comparison
    from adaptor.traces.arm_reader import WIDE_METRIC
    from adaptor.traces.arms import read_arms

    if (by is None) != (objective is None and formula is None):
        other = "--objective" if formula is None else "--formula"
        raise InputError(f"--by and {other} go together. Without them, --baseline and --candidate name columns.")
    if by == "" or (by is None and not (baseline and candidate)):
        raise InputError("A column's name cannot be empty.")
    if not 0 < alpha < 0.5:
        raise InputError("--alpha must lie between 0 and 0.5.")
    if output:
        check_page(output)
    measured = objective_from(objective if by else WIDE_METRIC, statistic, formula, goal.value, log)
    if test is TestChoice.mannwhitney and not measured.is_mean:
        raise InputError(f"--test mannwhitney compares ranks, not {measured.subject}. Leave out --test.")
    guardrails = [guardrail_from(text, measured, alpha) for text in guardrail or ()]
    opened = open_trace(trace, encoding, separator, decimal, sheet, header_line, labels, numbers)
    arms = read_arms(opened, (baseline, candidate), by, measured, guardrails, user, time)
    verdict = comparison.compare(arms, measured, test, alpha, min_effect, guardrails)
    show_verdict(verdict, measured, alpha, as_json)
    for result in verdict.guardrails:
        if result.holds and not as_json:
            say(f"Guardrail: {result.reason}.")
    if output:
        from adaptor.web.trace_pages import comparison_page

        write_page(
            output, comparison_page(trace.name, (baseline, candidate), arms, measured, verdict, alpha, min_effect)
        )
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


def _columns(trace: "Trace", listed: str) -> list[str]:
    return [listed] if listed and trace.find(listed) and "," in listed else names_in(listed)
