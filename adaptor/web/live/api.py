"""The JSON API."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import BaseModel, Field
from pydantic_core import PydanticSerializationError

from adaptor.errors import InputError, UnavailableError
from adaptor.loop.knowledge.actions import Action
from adaptor.loop.knowledge.journal import Entry
from adaptor.queries.listing import deletion_notes
from adaptor.queries.result import EventCounts, Result, result_of
from adaptor.queries.status import StudyStatus, status_of
from adaptor.web.live.control import perform_action, refusal_of
from adaptor.web.live.study_feeds import STORE_TIMEOUT_SECONDS, StudyFeeds
from adaptor.web.read_model import ReadModel
from adaptor.web.views.state import Run, run_of

StudyName = Annotated[str | None, Query(description="A study in the store. By default the one that is served.")]
Precondition = Annotated[str | None, Query(include_in_schema=False)]
"""Sent by the page: a fingerprint of the state that it showed when the operator acted."""


class Problem(BaseModel):
    detail: str


class Studies(BaseModel):
    served: str
    studies: list[str]


class TrialProgress(BaseModel):
    trial: int
    done: float = Field(description="The fraction of its planned events that the trial has measured.")
    samples: int
    mean: float | None = Field(description="The objective's value: its mean, its percentile or its formula.")
    control_samples: int
    control_mean: float | None
    guardrails: dict[str, float]
    recorded: dict[str, float]


class StatusResponse(BaseModel):
    study: str
    run: Run = Field(description="A kill takes a few seconds to be noticed.")
    read_only: str | None = Field(description="Why actions are refused, or null if they are accepted.")
    events: EventCounts
    entries: int = Field(description="The journal's length.")
    standing: StudyStatus | None = Field(description="What can be steered: open trials, queue, approvals, baselines.")
    progress: list[TrialProgress] = Field(description="What the open trials have measured.")


class ActionResponse(BaseModel):
    outcome: str


def _problems(**meanings: str) -> dict[int | str, dict[str, object]]:
    return {int(status[1:]): {"model": Problem, "description": meaning} for status, meaning in meanings.items()}


def _trial_progress(read_model: ReadModel) -> list[TrialProgress]:
    still_open = {trial.started.trial for search in read_model.state.searches for trial in search.open_trials}
    return [
        TrialProgress(
            trial=each.trial,
            done=each.done,
            samples=each.candidate.plain.count,
            mean=each.candidate.plain.mean if each.candidate.plain.count else None,
            control_samples=each.control.plain.count,
            control_mean=each.control.plain.mean if each.control.plain.count else None,
            guardrails={cost.label: cost.candidate.mean for cost in each.readings if cost.candidate.count},
            recorded=each.candidate.recorded,
        )
        for each in (read_model.progress.trials if read_model.progress else ())
        if each.trial in still_open
    ]


def api_of(feeds: StudyFeeds) -> APIRouter:
    api = APIRouter(
        prefix="/api",
        generate_unique_id_function=lambda route: route.name,
        responses=_problems(
            _401="The token is missing or wrong.",
            _403="The Host or the Origin is not the dashboard's.",
            _404="The store has no such study.",
            _422="The request is malformed.",
            _503="The store is unreachable.",
        ),
    )

    @api.get("/studies")
    def studies() -> Studies:
        """The store's studies."""
        names = feeds.names(STORE_TIMEOUT_SECONDS, fresh=True)
        if feeds.outage:
            raise UnavailableError(f"The store is unreachable. {feeds.outage}")
        return Studies(served=feeds.home.name, studies=names)

    @api.get("/status")
    def status(study: StudyName = None) -> StatusResponse:
        """A study's current status."""
        feed = feeds.feed(study)
        with feed.current(with_liveness=True) as read_model:
            state = read_model.state
            return StatusResponse(
                study=feed.name,
                run=run_of(read_model),
                read_only=refusal_of(feed, read_model),
                events=EventCounts(accepted=read_model.events - read_model.rejected, rejected=read_model.rejected),
                entries=state.entries,
                standing=status_of(state) if state.entries else None,
                progress=_trial_progress(read_model),
            )

    @api.get("/result", responses=_problems(_409="The study has not run."))
    def result(study: StudyName = None) -> Result:
        """What `adaptor status --json` prints."""
        with feeds.feed(study).current() as read_model:
            if not read_model.state.entries:
                raise InputError("The study has not run yet.")
            at = read_model.state.stamp
            result = result_of(read_model.state, (read_model.events - at.position, read_model.rejected - at.rejected))
            result.notes.extend(deletion_notes(read_model.deleted))
            return result

    @api.get("/journal", response_model=list[Entry])
    def journal(
        study: StudyName = None,
        start: Annotated[int, Query(ge=0, le=2**31 - 1, description="The first entry's number.")] = 0,
        limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    ) -> Response:
        """The journal's entries, oldest first."""
        documents = feeds.feed(study).documents(start)[:limit]
        return Response(f"[{','.join(documents)}]", media_type="application/json")

    @api.post(
        "/actions",
        responses=_problems(
            _409="Refused, with the reason.",
            _413="The body is too long.",
            _415="The body is not JSON.",
            _502="It is stored, but the run has not answered or the system could not be reached.",
        ),
    )
    def act(action: Action, study: StudyName = None, precondition: Precondition = None) -> ActionResponse:
        """Steers a study. Answers once the action is recorded in the journal."""
        try:
            action.model_dump_json()
        except PydanticSerializationError:  # JSON can encode a lone surrogate, which no store accepts
            raise HTTPException(422, "body: a string in it is not valid Unicode.") from None
        return ActionResponse(outcome=perform_action(feeds.feed(study), action, precondition))

    return api
