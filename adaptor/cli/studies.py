"""The commands that run a study, and show its result."""

from contextlib import closing
from importlib.resources import files
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from adaptor.cli.options import AsJson, StudyFile
from adaptor.cli.report import write_report
from adaptor.errors import AdaptorError, MissingExtraError
from adaptor.operations.json_log import capture_stderr


def demo(as_json: AsJson = False) -> None:
    """Tune the CrowdNav traffic simulation. Needs no server."""
    if find_spec("libsumo") is None:
        raise MissingExtraError("The demo", "crowdnav")
    # A new folder, so that every demo starts with an empty store.
    folder = next(path for number in count(1) if not (path := Path(".adaptor", f"demo-{number}")).exists())
    folder.mkdir(parents=True)
    study = folder / "study.toml"
    text = files("crowdnav").joinpath("demo.toml").read_text(encoding="utf-8")
    study.write_text(f'{text}\n[store]\npath = "adaptor.db"\n', encoding="utf-8")
    typer.echo(
        "Tuning the seven parameters of CrowdNav's router in a live SUMO simulation.\n"
        "The demo starts from a poorly tuned baseline, so there is a gain to find. It takes a minute or two.\n"
        "\n"
        "  1. Screening trials change several parameters at once, and an ANOVA ranks their effects.\n"
        "  2. A trial is aborted as soon as too many drivers complain, or its trips are clearly slower.\n"
        "  3. The search goes on in stages. Each varies some parameters of the best configuration so far.\n"
        "  4. Changes without a gain are taken back. The rest are promoted if a test on fresh trips confirms them.\n"
        "\n"
        "Under each trial are the values in which it differs from the baseline.\n",
        err=as_json,
    )
    run(study, as_json)
    write_report(study, report := folder / "report.html")
    typer.echo(f"\nSee it again with: adaptor status {study}\nIts report, for a browser: {report}", err=as_json)


def run(
    study: StudyFile,
    as_json: AsJson = False,
    again: Annotated[bool, typer.Option("--again", help="Start a new search from the baseline in force.")] = False,
    metrics: Annotated[
        str | None,
        typer.Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics and health checks, on loopback by default."),
    ] = None,
    log_format: Annotated[
        str | None, typer.Option(metavar="text|json", help="With json, standard error holds one JSON object a line.")
    ] = None,
) -> None:
    """Run a study, or resume it."""
    from adaptor.cli.live import LiveView
    from adaptor.cli.show import show_result
    from adaptor.operations.flags import with_flags
    from adaptor.runtime.launch import run_watched
    from adaptor.study import load

    loaded = with_flags(load(study), metrics, log_format)
    if loaded.operations.log_format == "json":
        capture_stderr()
        result = run_watched(loaded, None, again, lambda _: None)
    else:
        with LiveView() as view:
            result = run_watched(loaded, None, again, view.update)
    show_result(result, loaded, as_json, in_detail=False, loaded=loaded, is_delivered=True)
    if result.failure:
        raise AdaptorError(result.failure)


def status(study: StudyFile, as_json: AsJson = False) -> None:
    """Tell what happened in a study, and why."""
    from adaptor.cli.show import show_result
    from adaptor.queries.listing import deletion_notes
    from adaptor.queries.result import result_of
    from adaptor.stores import open_store
    from adaptor.stores.journal import require_started
    from adaptor.study import load

    loaded = load(study)
    with closing(open_store(loaded, create=False)) as store:
        state = require_started(store, loaded)
        result = result_of(state, store.count(loaded.name, state.stamp.position))
        result.notes.extend(deletion_notes(store.deleted(loaded.name)))
        active = store.is_claimed(loaded.name)
        if state.run_end is None:
            result.notes.append("It is running now." if active else "Its last run was cut off. Run it again to resume.")
    is_delivered = state.run_end is not None and not (active or state.undelivered)
    show_result(result, state.study, as_json, in_detail=True, loaded=loaded, is_delivered=is_delivered)


def check(
    study: StudyFile,
    as_json: AsJson = False,
    rate: Annotated[
        float | None, typer.Option(help="Events per second, for the estimate of time. By default it is measured.")
    ] = None,
) -> None:
    """Check a study, changing nothing. It reaches the target and the store, and estimates events and time.

    It exits with 1 if it samples events and none of them can be scored.
    """
    from adaptor.cli.terminal import print_json, say
    from adaptor.queries.preflight import preflight_check
    from adaptor.study import load

    report = preflight_check(load(study), rate)
    if as_json:
        print_json(report)
    else:
        say("\n".join(report.findings))
    if report.failure:
        raise AdaptorError(report.failure)


def worker(study: StudyFile) -> None:
    """Run one worker of the ingest consumer group. It stores every event, and passes a fraction on to the loop."""
    from adaptor.runtime.ingest_worker import work
    from adaptor.study import load

    work(load(study), lambda line: typer.echo(line, err=True))


def audit(study: StudyFile, as_json: AsJson = False) -> None:
    """Derive every decision again from the stored events. Exits with 1 on a mismatch."""
    from adaptor.cli.show import show_audit
    from adaptor.queries import audit as auditing
    from adaptor.stores import open_store
    from adaptor.stores.journal import require_started
    from adaptor.study import load

    loaded = load(study)
    with closing(open_store(loaded, create=False)) as store:
        require_started(store, loaded)
        found = auditing.audit(store, loaded.name)
    show_audit(found, as_json)
    raise typer.Exit(0 if found.ok else 1)
