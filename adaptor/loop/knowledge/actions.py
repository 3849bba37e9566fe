"""The actions that an operator can send. Their JSON is part of the stored format, and of the HTTP API.

An action may wait in the store, so each names the trial or job that it is for. One that comes late, or twice, is
refused.
"""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, StrictInt, TypeAdapter

from adaptor.core.configuration import Configuration, Situation


class _Action(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Pause(_Action):
    """Gives the system its baseline, and runs no trial until resumed. It outlasts a restart."""

    action: Literal["pause"] = "pause"


class Resume(_Action):
    """Ends a pause."""

    action: Literal["resume"] = "resume"


class Resend(_Action):
    """Sends the system its baseline while no run is active: after a kill, or when the system could not be reached."""

    action: Literal["resend"] = "resend"


class Abort(_Action):
    """Ends an open trial. Its configuration cannot win."""

    action: Literal["abort"] = "abort"
    trial: StrictInt


class RollBack(_Action):
    """Puts an earlier baseline in force."""

    action: Literal["rollback"] = "rollback"
    situation: Situation = {}
    to: StrictInt = Field(ge=0, description="0 is the study's own baseline, 1 the first promotion, and so on.")
    seen: tuple[Configuration, ...] | None = Field(
        None, description="The situation's baselines as you saw them. If they have changed since, it is refused."
    )


class Approve(_Action):
    """Promotes the candidate that waits for approval."""

    action: Literal["approve"] = "approve"
    trial: StrictInt = Field(description="Its confirmation.")


class Reject(_Action):
    """Keeps the baseline instead of the candidate that waits for approval."""

    action: Literal["reject"] = "reject"
    trial: StrictInt = Field(description="Its confirmation.")


class Propose(_Action):
    """Adds a job to the queue. It is tried, and confirmed if it is the best, like any other."""

    action: Literal["propose"] = "propose"
    configuration: Configuration = Field(description="A parameter that is left out keeps the baseline's value.")
    place: StrictInt | None = Field(1, ge=1, description="1 runs next; null runs last.")


class Drop(_Action):
    """Takes a job out of the queue. The search does not propose it again."""

    action: Literal["drop"] = "drop"
    job: StrictInt


class Move(_Action):
    """Gives a job another place in the queue."""

    action: Literal["move"] = "move"
    job: StrictInt
    place: StrictInt = Field(ge=1, description="1 runs next.")


class AcceptPlan(_Action):
    """Accepts the plan for jobs that will not fit."""

    action: Literal["accept_plan"] = "accept_plan"
    exploitation: float | None = Field(None, ge=0, le=1, description="By default the plan's own level.")


Action = Annotated[
    Pause | Resume | Resend | Abort | RollBack | Approve | Reject | Propose | Drop | Move | AcceptPlan,
    Field(discriminator="action"),
]

_ACTION: TypeAdapter[Action] = TypeAdapter(Action)


def parse_action(document: str | bytes) -> Action:
    return _ACTION.validate_json(document)
