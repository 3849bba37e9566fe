"""The commands by which an operator steers a study. They go through the store, so the run may be anywhere, or down."""

from typing import Annotated

import typer

from adaptor.cli.options import AsJson, StudyFile
from adaptor.core.formatting import describe
from adaptor.errors import InputError

TrialOption = Annotated[int | None, typer.Option("--trial", metavar="N", help="Which, if there are several.")]


def pause(study: StudyFile, as_json: AsJson = False) -> None:
    """Give the system its baseline, and run no trial until resumed."""
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import Pause

    with desk_of(study, as_json) as desk:
        desk.act(Pause())
        desk.say("Paused. No trial runs until adaptor resume, not even after a restart.")


def resume(study: StudyFile, as_json: AsJson = False) -> None:
    """End a pause."""
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import Resume

    with desk_of(study, as_json) as desk:
        desk.act(Resume())
        desk.say(f"Resumed.{desk.once_it_runs}")


def resend(study: StudyFile, as_json: AsJson = False) -> None:
    """Give the system its baseline, after a kill or an outage."""
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import Resend

    with desk_of(study, as_json) as desk:
        desk.act(Resend())
        ended = desk.state.run_end
        desk.say(f"The system has {describe(desk.state.baseline)}." if ended else "The run is up, and sees to that.")


def abort(study: StudyFile, trial: TrialOption = None, as_json: AsJson = False) -> None:
    """End the open trial. The search goes on with the next."""
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import Abort

    with desk_of(study, as_json) as desk:
        number = _the_one(trial, [each.trial for each in desk.status.trials], "open")
        desk.act(Abort(trial=number))
        desk.say(f"Aborted trial {number}: {describe(desk.state.trials[number - 1].started.configuration)}.")


def approve(study: StudyFile, trial: TrialOption = None, as_json: AsJson = False) -> None:
    """Promote the candidate that waits for approval."""
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import Approve

    with desk_of(study, as_json) as desk:
        number = _the_one(trial, [each.trial for each in desk.status.awaiting], "waiting for approval")
        desk.act(Approve(trial=number))
        desk.say(f"Promoted {describe(desk.state.trials[number - 1].started.configuration)}.")


def reject(study: StudyFile, trial: TrialOption = None, as_json: AsJson = False) -> None:
    """Turn down the candidate that waits for approval. The baseline stays."""
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import Reject

    with desk_of(study, as_json) as desk:
        desk.act(Reject(trial=_the_one(trial, [each.trial for each in desk.status.awaiting], "waiting for approval")))
        desk.say("Rejected. The baseline stays.")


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
    """Put an earlier baseline in force."""
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import RollBack

    with desk_of(study, as_json) as desk:
        known, where = desk.state, desk.state.situation
        if situation:
            from adaptor.cli.assignments import situation_in

            where = situation_in(situation, known.study, [each.situation for each in desk.status.baselines])
        if known.undelivered and to is None:
            raise InputError(
                "The last change has not reached the system. To send it, use adaptor resend. To go further back, "
                "name a baseline with --to."
            )
        seen = tuple(known.baselines_in(where))
        desk.act(RollBack(situation=where, to=max(len(seen) - 2, 0) if to is None else to, seen=seen))
        desk.say(
            f"Rolled back{f' in {describe(where)}' if where else ''} to {describe(known.baselines_in(where)[-1])}."
        )


def propose(
    study: StudyFile,
    values: Annotated[list[str], typer.Argument(metavar="NAME=VALUE...", help="The others keep the baseline's.")],
    as_json: AsJson = False,
) -> None:
    """Have a configuration tried next. It is confirmed like any other if it proves the best."""
    from adaptor.cli.assignments import configuration_in
    from adaptor.cli.control import desk_of
    from adaptor.loop.knowledge.actions import Propose

    with desk_of(study, as_json) as desk:
        configuration = configuration_in(values, desk.state.study)
        desk.act(Propose(configuration=configuration))
        desk.say(f"It is next in the queue: {describe(desk.state.baseline | configuration)}.{desk.once_it_runs}")


def _the_one(named: int | None, trials: list[int], state: str) -> int:
    if named is not None:
        return named
    if len(trials) > 1:
        raise InputError(f"Trials {', '.join(map(str, trials))} are {state}. Name one with --trial.")
    if not trials:
        raise InputError(f"No trial is {state}.")
    return trials[0]
