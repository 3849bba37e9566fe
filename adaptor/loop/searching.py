"""Plan: a search's next trial, from its queue or its strategy, within its budget and its deadline."""

from __future__ import annotations

import math
from dataclasses import replace
from datetime import datetime
from statistics import median

from adaptor.loop.data_quality import repeated_readings
from adaptor.loop.journal import Entry, Forecasted, Job, ModelFitted, PlanAccepted, Queued, SearchEnded, Stamp
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.schedule import must_see_baseline, trial_of
from adaptor.search.base import Forecaster, History, Strategy
from adaptor.search.modelling import model_of
from adaptor.stats.model import Model

TIMED_TRIALS = 30


def next_in_search(knowledge: Knowledge, strategy: Strategy, at: Stamp) -> list[Entry]:
    """None while it waits for an open trial."""
    tuning, late = knowledge.tuning, seconds_left(knowledge, at.time) <= 0
    if tuning.open_trials and (late or must_see_baseline(knowledge)):
        return []
    if isinstance(strategy, Forecaster) and not late and (warning := _forecast(knowledge, strategy, at)):
        return warning
    if tuning.queue and not late:
        return [trial_of(knowledge, tuning.queue[0], at)]
    history = _history(knowledge, at)
    left = 0 if late or tuning.by_hand else strategy.budget - len(history.asked)
    proposals = strategy.propose(history)[:left] if left > 0 else ()
    if len(proposals) == 1:
        return [*_news(knowledge, proposals[0].model, at), trial_of(knowledge, proposals[0], at)]
    if proposals:
        jobs = [
            Job(number=number, configuration=each.configuration, phase=each.phase, stage=each.stage)
            for number, each in enumerate(proposals, knowledge.jobs + 1)
        ]
        return [*_news(knowledge, proposals[0].model, at), Queued(at=at, situation=tuning.situation, jobs=tuple(jobs))]
    if tuning.open_trials:
        return []
    history = replace(history, pending=())
    best = history.best_measured(knowledge.study.objective.sign) if tuning.by_hand else strategy.recommend(history)
    model = model_of(knowledge.study, history.situation, history.cells())
    return [*_news(knowledge, model, at), SearchEnded(at=at, situation=tuning.situation, best=best)]


def seconds_left(knowledge: Knowledge, now: float) -> float:
    """Until the search's deadline. What a person proposes after a verdict has none."""
    deadline, tuning = knowledge.study.search.deadline, knowledge.tuning
    if deadline is None or tuning.by_hand:
        return math.inf
    if isinstance(deadline, datetime):
        return deadline.timestamp() - now
    return deadline - (now - tuning.trials[0].started.at.time if tuning.trials else 0)


def _history(knowledge: Knowledge, at: Stamp) -> History:
    tuning, budget, seconds = knowledge.tuning, knowledge.study.search.budget, seconds_left(knowledge, at.time)
    room = budget - len(tuning.proposed) if budget else math.inf
    # The median, since a trial that was open during a pause or a restart seems to have taken very long.
    times = [ended.at.time - started.at.time for started, ended in tuning.ended[-TIMED_TRIALS:]]
    if seconds < math.inf and times and (pace := median(times)) > 0:
        room = min(room, seconds / pace * knowledge.run.workers - len(tuning.open_trials) / 2)
    return replace(knowledge.history(), room=int(max(room, 0)) if room < math.inf else None)


def _forecast(knowledge: Knowledge, strategy: Forecaster, at: Stamp) -> list[Entry]:
    """Journalled when it says something new, and kept fresh batch by batch while a plan waits to be accepted."""
    tuning, last = knowledge.tuning, knowledge.tuning.forecast
    if tuning.by_hand or tuning.exploitation is not None or (last and not last.fits and tuning.queue):
        return []
    # The strategy's waiting jobs have yet to take their part of the room, so they count among those that have not run.
    certain = [trial.started.configuration for trial in tuning.open_trials]
    certain += [job.configuration for job in tuning.queue if job.by_hand]
    forecast = strategy.forecast(replace(_history(knowledge, at), pending=tuple(certain)))
    if forecast is None or (forecast.fits and (last is None or last.fits)):
        return []
    if last and last.fits == forecast.fits and last.pending == forecast.pending:
        return []
    said: list[Entry] = [Forecasted(at=at, situation=tuning.situation, forecast=forecast)]
    if not forecast.fits and knowledge.study.search.plan == "auto":
        said.append(PlanAccepted(at=at, situation=tuning.situation, exploitation=forecast.exploitation))
    return said


def _news(knowledge: Knowledge, model: Model | None, at: Stamp) -> list[Entry]:
    if model and repeated_readings(knowledge.study, knowledge.tuning):
        model = model.without_tests("The effects are not tested, since the events may be repeated readings.")
    return [ModelFitted(at=at, model=model)] if model and model != knowledge.tuning.model else []
