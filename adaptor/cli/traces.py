"""The commands that work on a trace alone."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from adaptor.cli.options import AsJson, TraceFile
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.study.sections import Objective


class Goal(StrEnum):
    minimize = "minimize"
    maximize = "maximize"


class Test(StrEnum):
    auto = "auto"
    pooled = "pooled"
    welch = "welch"
    mannwhitney = "mannwhitney"


GoalOption = Annotated[Goal, typer.Option(help="Whether lower or higher is better.")]
LogOption = Annotated[bool, typer.Option("--log", help="Work on the logarithm of the objective.")]


def analyze(
    trace: TraceFile,
    objective: Annotated[str, typer.Option(metavar="COL", help="The column of the metric.")],
    factors: Annotated[str, typer.Option(metavar="A,B", help="The factors. By default, every other column.")] = "",
    by: Annotated[str, typer.Option(metavar="COL", help="Fit a model for each value of these columns.")] = "",
    goal: GoalOption = Goal.minimize,
    log: LogOption = False,
    as_json: AsJson = False,
) -> None:
    """Rank the effects in a trace with a factorial ANOVA."""
    from adaptor.cli.show import show_models
    from adaptor.traces import analysis

    show_models(*analysis.analyze(trace, _objective(objective, goal, log), _names(factors), _names(by)), as_json)


def compare(
    trace: TraceFile,
    baseline: Annotated[str, typer.Option(metavar="A", help="A column, or with --by, a value in that column.")],
    candidate: Annotated[str, typer.Option(metavar="B", help="Likewise.")],
    by: Annotated[str | None, typer.Option(metavar="COL", help="The column that names each row's arm.")] = None,
    objective: Annotated[str | None, typer.Option(metavar="COL", help="With --by, the metric's column.")] = None,
    goal: GoalOption = Goal.minimize,
    log: LogOption = False,
    test: Annotated[Test, typer.Option(help="auto is Welch's t-test.")] = Test.auto,
    alpha: Annotated[float, typer.Option(help="The significance level.")] = 0.05,
    min_effect: Annotated[float, typer.Option(min=0, help="The gain to exceed, on the tested scale.")] = 0.0,
    as_json: AsJson = False,
) -> None:
    """Test, one-tailed, whether a candidate is better than a baseline."""
    from adaptor.cli.show import show_verdict
    from adaptor.traces import analysis

    if (by is None) != (objective is None):
        raise InputError("--by and --objective go together. Without them, --baseline and --candidate name columns.")
    if not 0 < alpha < 0.5:
        raise InputError("--alpha must lie between 0 and 0.5.")
    measured = _objective(objective or candidate, goal, log)
    show_verdict(analysis.compare(trace, (baseline, candidate), by, measured, test, alpha, min_effect), as_json)


def _objective(metric: str, goal: Goal, log: bool) -> "Objective":
    from adaptor.study.sections import Objective

    if not metric:
        raise InputError("A column's name cannot be empty.")
    return Objective(metric=metric, goal=goal.value, transform="log" if log else "none")


def _names(listed: str) -> list[str]:
    return [name.strip() for name in listed.split(",") if name.strip()]
