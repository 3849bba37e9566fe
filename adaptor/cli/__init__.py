"""The command line. Commands import what they need when they run, so that --help answers at once."""

from __future__ import annotations

import sys

import typer

from adaptor.cli import export, init, queue, steer, studies, traces
from adaptor.errors import AdaptorError, InputError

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
    steer.pause,
    steer.resume,
    steer.abort,
    steer.approve,
    steer.reject,
    steer.rollback,
    steer.propose,
    queue.queue,
    studies.audit,
    export.export,
    traces.analyze,
    traces.compare,
    studies.worker,
):
    app.command()(command)


def main() -> None:
    try:
        app(prog_name="adaptor")
    except (AdaptorError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
