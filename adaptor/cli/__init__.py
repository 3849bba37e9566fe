"""The command line. Commands import what they need when they run, so that --help answers at once."""

from __future__ import annotations

import logging
import sys
from typing import Annotated

import typer

from adaptor.cli import export, init, predict, queue, report, serve, steer, store, studies, traces
from adaptor.errors import AdaptorError, InputError
from adaptor.operations import json_log

app = typer.Typer(
    help="Tune a running system whose outputs are noisy and whose bad configurations hurt.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    studies.demo,
    init.init,
    studies.check,
    studies.run,
    studies.status,
    report.report,
    serve.serve,
    steer.pause,
    steer.resume,
    steer.resend,
    steer.abort,
    steer.approve,
    steer.reject,
    steer.rollback,
    steer.propose,
    queue.queue,
    studies.audit,
    export.export,
    predict.predict,
    traces.analyze,
    traces.compare,
    studies.worker,
    store.list_studies,
    store.delete,
):
    # An explicit short_help wraps in a narrow terminal, while the default one is truncated.
    short_help = (command.__doc__ or "").partition(". ")[0].rstrip(".") + "."
    app.command("list" if command is store.list_studies else None, short_help=short_help)(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"adaptor {version('adaptor')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if json_log.is_requested(sys.argv[1:]):
        json_log.capture_stderr()
    try:
        app(prog_name="adaptor")
    except (AdaptorError, OSError) as error:
        if json_log.is_capturing_stderr():
            logging.getLogger("adaptor").error("%s", error)
        else:
            print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception:
        if not json_log.is_capturing_stderr():
            raise
        logging.getLogger("adaptor").critical("adaptor failed unexpectedly.", exc_info=True)
        sys.exit(1)
