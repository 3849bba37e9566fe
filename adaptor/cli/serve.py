"""`adaptor serve`: the dashboard, and the OpenFeature endpoint."""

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
    flag_token: Annotated[
        str | None,
        typer.Option(metavar="TEXT", envvar="ADAPTOR_FLAG_TOKEN", help="A secret that only evaluates feature flags."),
    ] = None,
) -> None:
    """Serve the dashboard. It shows a study live, and steers it from the browser or through a JSON API.

    For a study that is applied through OpenFeature, it also serves the flags.
    """
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise MissingExtraError("The dashboard", "web")
    from adaptor.stores import open_store
    from adaptor.study import load
    from adaptor.web.live.access import Access

    access, loaded = Access(host, token or None, tuple(allow_host or ()), flag_token or None), load(study)
    # A misconfigured store fails here. A store that is only unreachable is reported on the page.
    with suppress(UnavailableError), closing(open_store(loaded, create=False)):
        pass
    from adaptor.web.live.server import Dashboard

    dashboard = Dashboard(loaded, access, port)
    if any(each and len(each) < MIN_SAFE_TOKEN_LENGTH for each in (token, flag_token)):
        typer.echo(f"Warning: a token of under {MIN_SAFE_TOKEN_LENGTH} characters may be guessed.", err=True)
    if not access.is_local:
        typer.echo("Warning: the token travels unencrypted, unless a proxy adds TLS.", err=True)
    typer.echo(f"The dashboard is at {dashboard.url}")
    if dashboard.flags:
        typer.echo(f"The base URL for OpenFeature's OFREP providers is {dashboard.url.rstrip('/')}")
        typer.echo("Ctrl-C ends both. Services then use the defaults in their code, and any run holds its trial.")
    else:
        typer.echo("Ctrl-C ends it, and leaves any run alone.")
    with suppress(KeyboardInterrupt):
        dashboard.serve()
