"""Plan: a search's next trial, from its queue or its strategy, within its budget and its deadline."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime
from statistics import median

from adaptor.loop.analyze.data_quality import repeated_readings
from adaptor.loop.knowledge.journal import (
    Entry,
    Forecasted,
    ModelFitted,
    PlanAccepted,
    Queued,
    QueuedTrial,
    SearchEnded,
    Stamp,
)
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.rollout_schedule import must_see_baseline, start_trial
from adaptor.search.anova_model import model_of
from adaptor.search.base import History, Strategy
from adaptor.search.forecast import Forecaster
from adaptor.stats.anova.model import Model

TIMED_TRIALS = 30


def next_in_search(state: StudyState, strategy: Strategy, at: Stamp) -> list[Entry]:
    """None while it waits for an open trial."""
    search, late = state.current_search, seconds_left(state, at.time) <= 0
    if search.open_trials and (late or must_see_baseline(state)):
        return []
    if isinstance(strategy, Forecaster) and not late and (warning := _forecast(state, strategy, at)):
        return warning
    if search.queue and not late:
        return [start_trial(state, search.queue[0], at)]
    history = _history(state, at)
    left = 0 if late or search.by_hand else strategy.budget - len(history.asked)
    proposals = strategy.propose(history)[:left] if left > 0 else ()
    if len(proposals) == 1:
        return [*_news(state, proposals[0].model, at), start_trial(state, proposals[0], at)]
    if proposals:
        jobs = [
            QueuedTrial(number=number, configuration=each.configuration, phase=each.phase, stage=each.stage)
            for number, each in enumerate(proposals, state.jobs + 1)
        ]
        return [*_news(state, proposals[0].model, at), Queued(at=at, situation=search.situation, jobs=tuple(jobs))]
    if search.open_trials:
        return []
    history = replace(history, pending=())
    best = history.best_measured(state.study.objective.sign) if search.by_hand else strategy.recommend(history)
    model = model_of(state.study, history.situation, history.cells())
    return [*_news(state, model, at), SearchEnded(at=at, situation=search.situation, best=best)]


def seconds_left(state: StudyState, now: float) -> float:
    """Until the search's deadline. What a person proposes after a verdict has none."""
    deadline, search = state.study.search.deadline, state.current_search
    if deadline is None or search.by_hand:
        return math.inf
    if isinstance(deadline, datetime):
        return deadline.timestamp() - now
    return deadline - (now - search.trials[0].started.at.time if search.trials else 0)


def _history(state: StudyState, at: Stamp) -> History:
    search, budget, seconds = state.current_search, state.study.search.budget, seconds_left(state, at.time)
    room = budget - len(search.proposed) if budget else math.inf
    # The median, since a trial that was open during a pause or a restart seems to have taken very long.
    times = [ended.at.time - started.at.time for started, ended in search.ended[-TIMED_TRIALS:]]
    if seconds < math.inf and times and (pace := median(times)) > 0:
        room = min(room, seconds / pace * state.run.workers - len(search.open_trials) / 2)
    return replace(state.history(), room=int(max(room, 0)) if room < math.inf else None)


def _forecast(state: StudyState, strategy: Forecaster, at: Stamp) -> list[Entry]:
    """Journalled when it says something new, and kept fresh batch by batch while a plan waits to be accepted."""
    search, last = state.current_search, state.current_search.forecast
    if search.by_hand or search.exploitation is not None or (last and not last.fits and search.queue):
        return []
    # The strategy's waiting jobs have yet to take their part of the room, so they count among those that have not run.
    certain = [trial.started.configuration for trial in search.open_trials]
    certain += [job.configuration for job in search.queue if job.by_hand]
    forecast = strategy.forecast(replace(_history(state, at), pending=tuple(certain)))
    if forecast is None or (forecast.fits and (last is None or last.fits)):
        return []
    if last and last.fits == forecast.fits and last.pending == forecast.pending:
        return []
    said: list[Entry] = [Forecasted(at=at, situation=search.situation, forecast=forecast)]
    if not forecast.fits and state.study.search.plan == "auto":
        said.append(PlanAccepted(at=at, situation=search.situation, exploitation=forecast.exploitation))
    return said


def _news(state: StudyState, model: Model | None, at: Stamp) -> list[Entry]:
    if model and repeated_readings(state.study, state.current_search):
        model = model.without_tests("The effects are not tested, since the events may be repeated readings.")
    return [ModelFitted(at=at, model=model)] if model and model != state.current_search.model else []
