"""The operator's commands. They go through the store, so the run may be on another machine, or not active."""

from typing import Annotated

import typer

from adaptor.cli.options import AsJson, StudyFile
from adaptor.errors import InputError

TrialOption = Annotated[int | None, typer.Option("--trial", metavar="N", help="The trial, if there are several.")]


def pause(study: StudyFile, as_json: AsJson = False) -> None:
    """Give the system its baseline, and run no trial until resumed."""
    from adaptor.cli.control import control_session
    from adaptor.loop.knowledge.actions import Pause

    with control_session(study, as_json) as session:
        session.act_and_report(Pause())


def resume(study: StudyFile, as_json: AsJson = False) -> None:
    """End a pause."""
    from adaptor.cli.control import control_session
    from adaptor.loop.knowledge.actions import Resume

    with control_session(study, as_json) as session:
        session.act_and_report(Resume())


def resend(study: StudyFile, as_json: AsJson = False) -> None:
    """Give the system its baseline, after a kill or an outage."""
    from adaptor.cli.control import control_session
    from adaptor.loop.knowledge.actions import Resend

    with control_session(study, as_json) as session:
        session.act_and_report(Resend())


def abort(study: StudyFile, trial: TrialOption = None, as_json: AsJson = False) -> None:
    """End the open trial. The search goes on with the next."""
    from adaptor.cli.control import control_session, select_trial
    from adaptor.loop.knowledge.actions import Abort

    with control_session(study, as_json) as session:
        session.act_and_report(Abort(trial=select_trial(trial, session.status.trials, "open")))


def approve(study: StudyFile, trial: TrialOption = None, as_json: AsJson = False) -> None:
    """Promote the candidate that waits for approval."""
    from adaptor.cli.control import control_session, select_trial
    from adaptor.loop.knowledge.actions import Approve

    with control_session(study, as_json) as session:
        session.act_and_report(Approve(trial=select_trial(trial, session.status.awaiting, "waiting for approval")))


def reject(study: StudyFile, trial: TrialOption = None, as_json: AsJson = False) -> None:
    """Reject the candidate that waits for approval. The baseline stays."""
    from adaptor.cli.control import control_session, select_trial
    from adaptor.loop.knowledge.actions import Reject

    with control_session(study, as_json) as session:
        session.act_and_report(Reject(trial=select_trial(trial, session.status.awaiting, "waiting for approval")))


def rollback(
    study: StudyFile,
    to: Annotated[
        int | None,
        typer.Option("--to", metavar="N", min=0, help="0 is the study's own baseline. By default the one before."),
    ] = None,
    situation: Annotated[
        list[str] | None, typer.Option("--situation", metavar="NAME=VALUE", help="By default the current one.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Go back to an earlier baseline, and apply it if the study can."""
    from adaptor.cli.control import control_session
    from adaptor.loop.knowledge.actions import RollBack

    with control_session(study, as_json) as session:
        known, where = session.state, session.state.situation
        if situation:
            from adaptor.cli.assignments import situation_in

            where = situation_in(situation, known.study, [each.situation for each in session.status.baselines])
        if known.undelivered and to is None:
            raise InputError(
                "The last change has not reached the system. To send it, use adaptor resend. To go further back, "
                "name a baseline with --to."
            )
        seen = tuple(known.baselines_in(where))
        session.act_and_report(RollBack(situation=where, to=max(len(seen) - 2, 0) if to is None else to, seen=seen))


def propose(
    study: StudyFile,
    values: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...", help="Others keep baseline values.")],
    as_json: AsJson = False,
) -> None:
    """Try a configuration next. If it measures best, it goes to a confirmation like any other."""
    from adaptor.cli.assignments import configuration_in
    from adaptor.cli.control import control_session
    from adaptor.loop.knowledge.actions import Propose

    with control_session(study, as_json) as session:
        session.act_and_report(Propose(configuration=configuration_in(values, session.state.study)))
