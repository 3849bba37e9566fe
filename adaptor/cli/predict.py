"""`adaptor predict`: the fitted surface's value and uncertainty."""

from contextlib import closing
from math import log10
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adaptor.cli.export import print_csv
from adaptor.cli.options import AsJson, StudyFile
from adaptor.cli.traces import DecimalMark, Encoding, HeaderLine, Separator, Sheet, open_trace
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.queries.prediction import Prediction
    from adaptor.study import Study
    from adaptor.traces.writer import OutputRow

SettingsArgument = Annotated[
    list[str] | None, typer.Argument(metavar="[NAME=VALUE]...", help="Others keep their baseline values.")
]
File = Annotated[Path | None, typer.Option("--file", metavar="FILE", help="A table with a configuration in each row.")]
SituationOption = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="Once for each situation variable.")
]


def predict(
    study: StudyFile,
    settings: SettingsArgument = None,
    file: File = None,
    situation: SituationOption = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV.")] = False,
    as_json: AsJson = False,
    encoding: Encoding = None,
    separator: Separator = None,
    decimal: DecimalMark = None,
    sheet: Sheet = None,
    header_line: HeaderLine = None,
) -> None:
    """Predict the objective from what a study has measured. It takes a configuration, or a file of them."""
    from adaptor.cli.documents import Predictions
    from adaptor.cli.terminal import print_json, say
    from adaptor.queries import prediction
    from adaptor.queries.objective_text import metric_and_statistic
    from adaptor.queries.prediction_parser import QueryParser
    from adaptor.stores import open_store
    from adaptor.stores.journal import require_started
    from adaptor.study import load

    if as_csv and as_json:
        raise InputError("Give either --csv or --json, not both.")
    for word in (each for each in settings or () if "=" not in each):
        raise InputError(f"{word!r} should be NAME=VALUE. For a file of configurations, use --file.")
    loaded = load(study)
    with closing(open_store(loaded, create=False)) as store:
        state = require_started(store, loaded)
    reader = QueryParser(state.study, prediction.situations_in(state))
    questions = [reader.parse_arguments(settings or (), situation or ())]
    notes: list[str] = []
    if file:
        trace = open_trace(file, encoding, separator, decimal, sheet, header_line, "", "")
        questions, notes = reader.parse_file(trace, questions[0])
    if (loaded.parameters, loaded.objective) != (state.study.parameters, state.study.objective):
        notes.append(f"{study.name} has changed since it ran. These are the parameters and objective of that run.")
    predictions, objective = prediction.predict(state, questions), state.study.objective
    for note in notes:
        say(note, stderr=True)
    if as_json:
        metric, statistic = metric_and_statistic(objective)
        print_json(Predictions(loaded.name, metric, prediction.CONFIDENCE, predictions, notes, statistic))
    elif as_csv:
        _print_csv(predictions, objective.label)
    else:
        _print_table(predictions, state.study, prediction.CONFIDENCE)


def _print_table(predictions: list["Prediction"], study: "Study", confidence: float) -> None:
    from adaptor.cli.terminal import console, table
    from adaptor.queries.result_views import marked_inactive

    noted, first, metric = any(each.note for each in predictions), predictions[0], study.objective.label
    headings = [*first.situation, *first.configuration, metric, "sd", f"{confidence:.0%} interval", *["note"] * noted]
    rows = (
        [
            *map(each.situation.get, first.situation),
            *marked_inactive(each.configuration, study.conditions.inactive(each.configuration)).values(),
            *_figures(each),
            *[each.note or ""] * noted,
        ]
        for each in predictions
    )
    console().print(table(headings, rows))


def _figures(prediction: "Prediction") -> list[str]:
    """The value, its standard deviation and its interval, with enough digits to tell the interval's ends apart."""
    size = abs(prediction.value)
    digits = min(max(2 + int(log10(size / prediction.sd)), 4), 8) if size and prediction.sd else 8
    value, low, high = (float(f"{each:.{digits}g}") for each in (prediction.value, prediction.low, prediction.high))
    return [f"{value:.10g}", f"{float(f'{prediction.sd:.2g}'):.10g}", f"{low:.10g} to {high:.10g}"]


def _print_csv(predictions: list["Prediction"], metric: str) -> None:
    columns = metric, "adaptor.sd", "adaptor.low", "adaptor.high", "adaptor.note"
    rows: list[OutputRow] = []
    for each in predictions:
        figures: OutputRow = dict(zip(columns, (each.value, each.sd, each.low, each.high, each.note), strict=True))
        rows.append({**each.situation, **each.configuration, **figures})
    print_csv(dict.fromkeys(rows[0], "text"), [rows])
