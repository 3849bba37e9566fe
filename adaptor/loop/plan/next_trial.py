"""Chooses a search's next trial, from its queue or its strategy, within its budget, events and deadline."""

from __future__ import annotations

from dataclasses import replace

from adaptor.loop.analyze.data_quality import repeated_readings
from adaptor.loop.knowledge.journal import Entry, ModelFitted, Queued, QueuedTrial, SearchEnded, Stamp
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.allowance import EventBudget
from adaptor.loop.plan.deadline import forecast_entries, history_with_room, seconds_left
from adaptor.loop.plan.groups import group_size, planned_from_queue, started_together
from adaptor.loop.plan.rollout_schedule import must_measure_baseline, start_trial
from adaptor.search.base import PLANNED_STRATEGIES, History, Strategy
from adaptor.search.forecast import Forecaster
from adaptor.search.reported_model import final_model, with_valid_tests
from adaptor.stats.anova.model import Model


def next_in_search(state: StudyState, strategy: Strategy, at: Stamp) -> list[Entry]:
    """Returns the entries that start the next trial or end the search, or none while an open trial must end first."""
    search, late = state.current_search, seconds_left(state, at.time) <= 0
    events = EventBudget(state) if state.study.search_events else None
    breached = search.pooled.reason_to_stop if search.pooled else None
    is_over = late or bool(breached) or bool(events and events.is_spent)
    if search.open_trials and (is_over or must_measure_baseline(state)):
        return []
    if isinstance(strategy, Forecaster) and not is_over and (warning := forecast_entries(state, strategy, at)):
        return warning
    # A group is gathered in the queue, since each member's share depends on all the others.
    size = group_size(state)
    queued, rest = planned_from_queue(state, 0 if is_over else size, events, at)
    if queued and (len(queued) == size or (rest and rest.is_spent)):
        return started_together(queued)
    history = replace(history_with_room(state, at), allowance=rest.allowance if rest else None)
    left = 0 if is_over or search.by_hand else strategy.budget - len(history.asked)
    proposed = strategy.propose(history)[:left] if left > 0 else ()
    proposals = [each.normalised(state.study.conditions) for each in proposed]
    if len(proposals) == size == 1:
        started = start_trial(state, proposals[0], at, size=events.size_of(proposals[0]) if events else None)
        return [*_interim_entries(state, history, proposals[0].model, at), started]
    if proposals:
        jobs = [
            QueuedTrial(
                number=number,
                configuration=each.configuration,
                phase=each.phase,
                stage=each.stage,
                samples=each.samples,
            )
            for number, each in enumerate(proposals, state.jobs + 1)
        ]
        queue = Queued(at=at, situation=search.situation, jobs=(*search.queue, *jobs))
        return [*_interim_entries(state, history, proposals[0].model, at), queue]
    if queued:
        return started_together(queued)
    if search.open_trials:
        return []
    history = replace(history, pending=())
    best = history.best_measured(state.study.objective.sign) if search.by_hand else strategy.recommend(history)
    model = final_model(state.study, history, best)
    reason = breached or (events.shortage if events and events.is_spent else None)
    return [*_model_entries(state, model, at), SearchEnded(at=at, situation=search.situation, best=best, reason=reason)]


def _interim_entries(state: StudyState, history: History, guide: Model | None, at: Stamp) -> list[Entry]:
    """Reports the model that guided a proposal. Adaptive trials add nothing to tests that were reported already."""
    reported, is_planned = state.current_search.model, state.study.search.strategy in PLANNED_STRATEGIES
    if guide is None or (reported and reported.has_effect_sizes and not is_planned):
        return []
    return _model_entries(state, with_valid_tests(state.study, history, guide), at)


def _model_entries(state: StudyState, model: Model | None, at: Stamp) -> list[Entry]:
    if model and repeated_readings(state.study, state.current_search):
        model = model.without_tests("The effects are not tested, since the events may be repeated readings.")
    return [ModelFitted(at=at, model=model)] if model and model != state.current_search.model else []
