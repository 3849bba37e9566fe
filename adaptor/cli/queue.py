"""`adaptor queue`: the jobs that wait, and a sweep's plan for its deadline."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from adaptor.cli.options import AsJson, StudyFile
from adaptor.core.formatting import counted, describe
from adaptor.errors import InputError

if TYPE_CHECKING:
    from adaptor.queries.status import StudyStatus
    from adaptor.study import Study


def queue(
    study: StudyFile,
    add: Annotated[list[str] | None, typer.Option(metavar="A=1,B=2", help="Add a job at the end.")] = None,
    first: Annotated[bool, typer.Option("--first", help="Add at the front instead.")] = False,
    drop: Annotated[list[int] | None, typer.Option(metavar="JOB", help="Remove a job permanently.")] = None,
    move: Annotated[int | None, typer.Option(metavar="JOB", help="Move a job to the front, or --to a place.")] = None,
    to: Annotated[int | None, typer.Option(metavar="PLACE", min=1, help="1 runs next.")] = None,
    accept: Annotated[bool, typer.Option("--accept", help="Accept the plan for jobs that will not fit.")] = False,
    exploitation: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="Accept it at another level, from 0 to 1.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show or change a study's queue of jobs. Add, drop or reorder them while it runs."""
    from adaptor.cli.assignments import configuration_in
    from adaptor.cli.control import control_session
    from adaptor.loop.knowledge import actions

    for given, needed, message in (
        (first, add, "--first goes with --add."),
        (to is not None, move is not None, "--to goes with --move."),
        (exploitation is not None, accept, "--exploitation goes with --accept."),
        (exploitation, 0 <= (exploitation or 0) <= 1, "--exploitation should be from 0 to 1."),
    ):
        if given and not needed:
            raise InputError(message)
    if add and not (drop or move or accept or as_json) and _queue_before_first_run(study, add):
        return
    with control_session(study, as_json) as session:
        waiting = [job.number for job in session.status.queue]
        for job in (each for each in (*(drop or ()), move) if each is not None and each not in waiting):
            raise InputError(f"Job {job} is not in the queue; it may have started. Nothing was changed.")
        added = [configuration_in([text], session.state.study) for text in add or ()]
        for job in drop or ():
            session.act(actions.Drop(job=job))
        if move is not None:
            session.act(actions.Move(job=move, place=to or 1))
        for place, configuration in enumerate(added, 1):
            session.act(actions.Propose(configuration=configuration, place=place if first else None))
        if accept:
            session.act(actions.AcceptPlan(exploitation=exploitation))
        if not as_json:
            _show(session.status, session.state.study)


def _queue_before_first_run(file: Path, jobs: list[str]) -> bool:
    """Stores the jobs for the first run of a study that has not run yet. Returns whether it did."""
    from adaptor.cli.assignments import configuration_in
    from adaptor.loop.knowledge.actions import Propose
    from adaptor.stores import open_store
    from adaptor.study import load

    study = load(file)
    with closing(open_store(study, create=False)) as store:
        if study.situation or store.journal(study.name):
            return False
    proposals = [Propose(configuration=configuration_in([job], study), place=None) for job in jobs]
    with closing(open_store(study)) as store:
        for proposal in proposals:
            store.send(study.name, proposal.model_dump_json())
    typer.echo(f"The study has not run yet. Its first run begins with the {counted(len(jobs), 'job')} that you added.")
    return True


def _show(status: "StudyStatus", study: "Study") -> None:
    from adaptor.cli.terminal import console, say, table
    from adaptor.queries.status import forecast_warning

    active = study.conditions.without_inactive
    for trial in status.trials:
        say(f"Trial {trial.trial} is open: {describe(active(trial.configuration))}")
    rows = [
        (place, job.number, "a person" if job.by_hand else "the search", describe(active(job.configuration)))
        for place, job in enumerate(status.queue, 1)
    ]
    console().print(table(["place", "job", "from", "configuration"], rows) if rows else "No job is waiting.")
    if status.exploitation is not None:
        say(f"A plan is in force, at exploitation {status.exploitation:g}.")
    elif forecast := status.forecast:
        say(f"\nWarning: {forecast_warning(forecast)}", "yellow")
        clusters = [
            (each.results, each.pending, each.planned, describe(active(each.best))) for each in forecast.clusters
        ]
        console().print(table(["good results", "pending", "planned", "the cluster's best"], clusters))
        say("Accept it with --accept, or at another level with --accept --exploitation LEVEL.")
