"""The status of a study: what it is doing, and what an operator can do with it."""

from __future__ import annotations

from typing import Literal

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.formatting import counted
from adaptor.loop.knowledge.journal import ApprovalAsked, JournalModel, QueuedTrial
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.phases import Phase
from adaptor.search.base import TrialPhase
from adaptor.search.forecast import Forecast
from adaptor.study.situations import hashable_key

Activity = Literal[
    "screening", "search", "confirmation", "planning", "approval", "watching", "paused", "held", "stopped", "finished"
]
_ACTIVITIES: dict[Phase, Activity] = {
    **dict.fromkeys((Phase.CONFIRMATION, Phase.RECHECK, Phase.ALARM_RECHECK), "confirmation"),
    Phase.WATCHING: "watching",
}


class RunningTrial(JournalModel):
    trial: int
    situation: Situation
    configuration: Configuration
    phase: TrialPhase
    share: float


class Baselines(JournalModel):
    situation: Situation
    configurations: tuple[Configuration, ...]
    """They run from the study's own baseline to the one in force. A rollback names one by its index."""


class SearchEvents(JournalModel):
    used: int
    amount: int
    """`search.events` or its default. Trials that have to be large may take more than the default."""

    def __str__(self) -> str:
        if self.used > self.amount:
            return f"{counted(self.used, 'event')} used"
        return f"{self.used:,} of {counted(self.amount, 'event')} used"


class StudyStatus(JournalModel):
    activity: Activity
    situation: Situation
    paused: bool
    held: str | None
    undelivered: str | None
    """Why the system may lack the last directive."""
    trials: tuple[RunningTrial, ...]
    """The open trials of every situation."""
    queue: tuple[QueuedTrial, ...]
    forecast: Forecast | None
    """It is set only while a sweep's promising jobs do not fit before its deadline."""
    exploitation: float | None
    """The share of exploitation in the accepted plan."""
    awaiting: tuple[ApprovalAsked, ...]
    baselines: tuple[Baselines, ...]
    holdback: float = 0.0
    """The share of the traffic that keeps the former baseline while the promoted one is watched. It is no trial."""
    search_events: SearchEvents | None = None
    """The current search's events up to the journal's last entry. None if the search counts only its trials."""


def status_of(state: StudyState) -> StudyStatus:
    search = state.current_search
    warned = search.forecast and not search.forecast.fits and not search.end_entry
    known = (state.situation, *(each.situation for each in state.searches), *state.promoted_in)
    situations = {hashable_key(each): each for each in known if each or not state.study.situation}
    return StudyStatus(
        activity=activity_of(state),
        situation=state.situation,
        paused=state.paused,
        held=state.held if state.run_end is None else None,
        undelivered=state.undelivered,
        trials=tuple(
            RunningTrial(
                trial=trial.started.trial,
                situation=each.situation,
                configuration=trial.started.configuration,
                phase=trial.started.phase,
                share=trial.started.share_at(trial.step),
            )
            for each in state.searches
            for trial in each.open_trials
        ),
        queue=tuple(search.queue),
        forecast=search.forecast if warned else None,
        exploitation=search.exploitation,
        awaiting=tuple(each.awaiting for each in state.searches if each.awaiting),
        baselines=tuple(
            Baselines(situation=each, configurations=tuple(state.baselines_in(each))) for each in situations.values()
        ),
        holdback=holdback_of(state),
        search_events=search_events_of(state),
    )


def search_events_of(state: StudyState, position: int | None = None) -> SearchEvents | None:
    """`position` counts the study's events, if more have come since the last entry."""
    amount, used = state.study.search_events, state.search_events_at(position or state.stamp.position)
    return SearchEvents(used=used, amount=amount) if amount else None


def holdback_of(state: StudyState) -> float:
    """The share of the traffic that has the former baseline now. A run that is not going sends only the baseline."""
    return 0.0 if state.run_end or state.held or state.paused else state.holdback


def holdback_text(share: float) -> str:
    return f"{100 * share:.4g}% of the traffic keeps the former baseline, as a control"


def activity_of(state: StudyState) -> Activity:
    """The current search's phase, unless the run is paused, ended or on hold. The journal cannot show a killed run."""
    search = state.current_search
    if state.paused or search.phase is Phase.APPROVAL:
        return "paused" if state.paused else "approval"
    if state.run_end:
        return "finished" if search.verdict else "stopped"
    if state.held:
        return "held"
    if search.phase is Phase.SEARCH and search.open_trials:
        return search.open_trials[0].started.phase
    return _ACTIVITIES.get(search.phase, "planning")


def forecast_warning(forecast: Forecast) -> str:
    planned = sum(cluster.planned for cluster in forecast.clusters)
    return (
        f"The promising jobs will not fit: {counted(forecast.pending, 'job')} pending in "
        f"{counted(len(forecast.clusters), 'cluster')} of good results, and room for {forecast.room:,}. "
        f"The plan, at exploitation {forecast.exploitation:g}, runs {planned:,} of them and explores with the rest."
    )
