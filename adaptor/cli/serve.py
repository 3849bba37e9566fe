"""`adaptor serve`: the dashboard."""

from contextlib import closing, suppress
from importlib.util import find_spec
from typing import Annotated

import typer

from adaptor.cli.options import StudyFile
from adaptor.errors import MissingExtraError, UnavailableError

MIN_SAFE_TOKEN_LENGTH = 16


def serve(
    study: StudyFile,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Needs a token unless loopback.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="0 picks a free port.")] = 8000,
    token: Annotated[
        str | None,
        typer.Option("--token", metavar="TEXT", envvar="ADAPTOR_TOKEN", help="A secret that every request must carry."),
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Another host name to accept, such as a proxy's.")
    ] = None,
) -> None:
    """Serve the dashboard. It shows a study live, and steers it from the browser or through a JSON API."""
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise MissingExtraError("The dashboard", "web")
    from adaptor.stores import open_store
    from adaptor.study import load
    from adaptor.web.live.access import Access

    access, loaded = Access(host, token or None, tuple(allow_host or ())), load(study)
    # A misconfigured store fails here. A store that is only unreachable is reported on the page.
    with suppress(UnavailableError), closing(open_store(loaded, create=False)):
        pass
    from adaptor.web.live.server import Dashboard

    dashboard = Dashboard(loaded, access, port)
    if token and len(token) < MIN_SAFE_TOKEN_LENGTH:
        typer.echo(f"Warning: a token of under {MIN_SAFE_TOKEN_LENGTH} characters may be guessed.", err=True)
    if not access.is_local:
        typer.echo("Warning: the token travels unencrypted, unless a proxy adds TLS.", err=True)
    typer.echo(f"The dashboard is at {dashboard.url}\nCtrl-C ends it, and leaves any run alone.")
    with suppress(KeyboardInterrupt):
        dashboard.serve()
