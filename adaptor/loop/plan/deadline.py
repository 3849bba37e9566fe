"""A search's deadline: the time and the trials that are left, and a sweep's forecast of whether its jobs fit."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime
from statistics import median

from adaptor.loop.knowledge.journal import Entry, Forecasted, PlanAccepted, Stamp
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.groups import group_size
from adaptor.search.base import History
from adaptor.search.forecast import Forecaster

TIMED_TRIALS = 30
"""How many of the latest trials are used to estimate a trial's duration."""


def seconds_left(state: StudyState, now: float) -> float:
    """Returns the seconds until the search's deadline. An operator's proposal after a verdict has no deadline."""
    deadline, search = state.study.search.deadline, state.current_search
    if deadline is None or search.by_hand:
        return math.inf
    if isinstance(deadline, datetime):
        return deadline.timestamp() - now
    return deadline - (now - search.trials[0].started.at.time if search.trials else 0)


def history_with_room(state: StudyState, at: Stamp) -> History:
    search, budget, seconds = state.current_search, state.study.search.budget, seconds_left(state, at.time)
    room = budget - len(search.proposed) if budget else math.inf
    # The median, since a trial that was open during a pause or a restart seems to have taken very long.
    times = [ended.at.time - started.at.time for started, ended in search.ended[-TIMED_TRIALS:]]
    if seconds < math.inf and times and (pace := median(times)) > 0:
        room = min(room, seconds / pace * max(state.run.workers, group_size(state)) - len(search.open_trials) / 2)
    return replace(state.history(), room=int(max(room, 0)) if room < math.inf else None)


def forecast_entries(state: StudyState, strategy: Forecaster, at: Stamp) -> list[Entry]:
    """Returns the entry of a forecast that has changed. It is updated after each batch until its plan is accepted."""
    search, last = state.current_search, state.current_search.forecast
    if search.by_hand or search.exploitation is not None or (last and not last.fits and search.queue):
        return []
    # The strategy's queued jobs have not used any of the remaining trials yet, so they count as not run.
    certain = [trial.started.configuration for trial in search.open_trials]
    certain += [job.configuration for job in search.queue if job.by_hand]
    forecast = strategy.forecast(replace(history_with_room(state, at), pending=tuple(certain)))
    if forecast is None or (forecast.fits and (last is None or last.fits)):
        return []
    if last and last.fits == forecast.fits and last.pending == forecast.pending:
        return []
    said: list[Entry] = [Forecasted(at=at, situation=search.situation, forecast=forecast)]
    if not forecast.fits and state.study.search.plan == "auto":
        said.append(PlanAccepted(at=at, situation=search.situation, exploitation=forecast.exploitation))
    return said
