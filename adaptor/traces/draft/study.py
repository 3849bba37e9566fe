"""A replay study, drafted from a trace's columns."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from adaptor.core.configuration import Value
from adaptor.core.field_names import higher_is_better, user_fields
from adaptor.core.formatting import counted
from adaptor.errors import InputError
from adaptor.traces.cells import left_out_notes
from adaptor.traces.draft.coverage import Coverage
from adaptor.traces.draft.roles import Roles, guess_roles
from adaptor.traces.reader import Trace

MAX_CHOICES = 30
BUDGET = 20
# Use the log transform if the highest value is over this many times the lowest, since large values would dominate.
_LOG_RATIO = 10


@dataclass(frozen=True, slots=True)
class Draft:
    text: str
    guesses: list[str]


def draft(
    trace: Trace,
    file: Path,
    objective: str | None = None,
    goal: str | None = None,
    parameters: Sequence[str] = (),
    situation: Sequence[str] = (),
) -> Draft:
    """Returns the text of a study to save as `file`, and the guesses made. The optional arguments replace guesses."""
    roles = guess_roles(trace, objective, parameters, situation)
    coverage = Coverage(trace, roles)
    metric = roles.objective
    goal = goal or ("maximize" if higher_is_better(metric.name) else "minimize")
    transform = "log" if coverage.lowest > 0 and coverage.highest > _LOG_RATIO * coverage.lowest else "none"
    baseline, choice = coverage.baseline()
    samples, fresh = coverage.sample_sizes()
    configurations = coverage.configurations
    guesses = [
        f"Objective: {goal} {metric.name}{' p99' * roles.is_histogram}{', on a log scale' * (transform == 'log')}.",
        f"Parameters: {', '.join(column.name for column in roles.parameters)}.",
        *([f"Situation: {', '.join(roles.situation)}."] if roles.situation else []),
        f"Baseline: {choice}.",
        *_remarks(roles, coverage),
        *trace.reading_notes([metric.name, *(column.name for column in roles.parameters)]),
        *left_out_notes(trace, trace.left_out),
    ]
    lines = [
        f"# Replays {_comment(trace.path.name)}. Drafted from its columns:",
        *(f"# - {_comment(guess)}" for guess in guesses),
        "",
        f"name = {_toml(_name(trace.path, file))}  # identifies the study in its store",
        "seed = 1",
        "",
        "[parameters]  # only configurations that the trace holds are tried; the baseline must be one",
        *(
            f"{_key(column.name)} = {_parameter({each[index] for each in configurations}, baseline[index])}"
            for index, column in enumerate(roles.parameters)
        ),
        "",
        "[objective]",
        f"metric = {_toml(metric.name)}",
        *(['statistic = "p99"  # a histogram gives any percentile, but no mean'] if roles.is_histogram else []),
        f'goal = "{goal}"  # "minimize" or "maximize"',
        f'transform = "{transform}"  # "log" suits a skewed metric that is above 0; or "none"',
        "",
        "# [[guardrails]]  # a trial that breaks one is aborted",
        '# metric = "error"  # true or false; `above = 500` or `equals = "timeout"` makes any column so',
        "# limit = 0.02",
        *(["", "[situation]  # each is tuned in turn"] if roles.situation else []),
        *(
            f"{_key(name)} = {f'{{ edges = {_toml(edges)} }}' if edges else '{}'}"
            for name, edges in roles.situation.items()
        ),
        "",
        "[search]",
        'strategy = "staged"  # or "bayes", "factorial", "grid"',
        f"budget = {min(len(configurations), BUDGET)}  # trials before the confirmation",
        "",
        "[sampling]",
        f"samples = {samples}  # events a trial; each row of the trace is used once",
        *([f"histograms = {_toml([metric.name])}"] if roles.is_histogram else []),
        "",
        "[promotion]",
        f"samples = {fresh}  # events an arm that the search has not used",
        "",
        "[target]",
        'type = "replay"',
        f"path = {_toml(_relative(trace.path, file))}  # relative to this file",
        *(f"{key} = {_toml(value)}" for key, value in trace.options.model_dump(exclude_defaults=True).items()),
    ]
    return Draft("\n".join(lines) + "\n", [_comment(guess) for guess in guesses])


def _remarks(roles: Roles, coverage: Coverage) -> list[str]:
    events = coverage.typical_events
    usual = f"{events:,} or more events."
    if events < 3:
        usual = f"only {counted(events, 'row')}. A run finds the best, but has too few events to confirm it."
    remarks = [f"The trace has {counted(len(coverage.configurations), 'configuration')}, most with {usual}"]
    if coverage.failed:
        remarks.append(f"{roles.objective.name} has no value in {counted(coverage.failed, 'row')}.")
    if coverage.incomplete:
        rows = counted(coverage.incomplete, "row")
        remarks.append(f"Left out {rows} with no value for a parameter or the situation.")
    unused = {name: reason for name, reason in roles.unused.items() if not user_fields([name])}
    for reason in dict.fromkeys(unused.values()):
        names = [name for name, each in unused.items() if each == reason]
        more = f" and {len(names) - 10:,} more" if len(names) > 10 else ""
        remarks.append(f"Not used ({reason}): {', '.join(names[:10])}{more}.")
    if others := [name for name, reason in unused.items() if reason == "another metric"][:10]:
        remarks.append(
            f"Nothing guards {', '.join(others)}: a winner may be worse in that, unless you add a guardrail."
        )
    return remarks


def _parameter(values: set[Value], baseline: Value) -> str:
    numbers = sorted(value for value in values if not isinstance(value, str))
    if len(numbers) == len(values) > MAX_CHOICES and not any(isinstance(each, bool) for each in numbers):
        kind = "int" if all(isinstance(each, int) and abs(each) < 2**53 for each in numbers) else "float"
        log = ", log = true" if numbers[0] > 0 and numbers[-1] >= 100 * numbers[0] else ""
        span = f"low = {_toml(numbers[0])}, high = {_toml(numbers[-1])}"
        return f'{{ type = "{kind}", {span}, baseline = {_toml(baseline)}{log} }}'
    listed = [*numbers, *sorted(value for value in values if isinstance(value, str))]
    return f'{{ type = "choice", values = {_toml(listed)}, baseline = {_toml(baseline)} }}'


def _name(trace: Path, file: Path) -> str:
    """Avoids the trace's bare name, because an export is often named after a study in the same store."""
    stem = Path(trace.name.removesuffix(".gz")).stem
    return "-".join(dict.fromkeys(part for part in (stem, file.stem, "replay") if part != "study"))


def _relative(trace: Path, file: Path) -> str:
    whole = trace.absolute().parent.resolve() / trace.name
    try:
        path = Path(os.path.relpath(whole, file.absolute().parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return str(whole)
    # A study reads a leading ~ as a home folder.
    return str(whole) if path.startswith("~") else path


def _toml(value: Value | Sequence[Value]) -> str:
    if isinstance(value, str):
        return _quoted(re.sub(r"\$(?=\{[A-Za-z_][A-Za-z0-9_]*\})", "$$", value))
    if isinstance(value, Sequence):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value)


def _key(name: str) -> str:
    """Unlike a value, a key needs no escape for `${NAME}`, because a study does not expand variables in keys."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _quoted(name)


def _quoted(text: str) -> str:
    if re.search("[\ud800-\udfff]", text):
        raise InputError(f"A study file cannot hold {text!r}, which is not valid Unicode.")
    # Every JSON escape is valid in TOML, but JSON leaves DEL unescaped.
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _comment(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
