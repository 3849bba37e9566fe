"""Predicting the objective of configurations, tried or not, from a study's measurements."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.formatting import counted, describe, in_situation
from adaptor.errors import InputError
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.search.base import History, Surface
from adaptor.search.space import Space
from adaptor.search.surfaces import surface_of
from adaptor.search.training_data import pooled_summaries
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.situations import hashable_key

CONFIDENCE = 0.95
_NORMAL_QUANTILE = 1.959964
_MAX_EXPONENT = 700

PredictionQuery = tuple[Situation, Configuration]


@dataclass(frozen=True, slots=True)
class Prediction:
    """A predicted value with its standard deviation and 95% interval, on the metric's own scale."""

    situation: Situation
    configuration: Configuration
    value: float
    sd: float
    low: float
    high: float
    note: str | None
    """A reason not to rely on the prediction, if there is one."""


@dataclass(frozen=True, slots=True)
class Predictor:
    """Predicts from the response surface of one situation."""

    study: Study
    history: History
    surface: Surface
    in_force: Configuration

    def predict(self, configurations: Sequence[Configuration]) -> list[Prediction]:
        """Returns a prediction for each configuration.

        A parameter that is left out takes the current baseline's value, and an inactive one the study's.
        """
        full = [self.study.complete(self.in_force | each) for each in configurations]
        if not full:
            return []
        value, sd = self.surface.predict(full)
        low, high = value - _NORMAL_QUANTILE * sd, value + _NORMAL_QUANTILE * sd
        if self.study.objective.transform == "log":
            value, low, high = np.exp(np.minimum([value, low, high], _MAX_EXPONENT))
            sd = value * sd
        ignored = map(self.study.conditions.ignored, configurations, full)
        notes = [note or reason for note, reason in zip(self._notes(full), ignored, strict=True)]
        rows = zip(full, value.tolist(), sd.tolist(), low.tolist(), high.tolist(), notes, strict=True)
        return [Prediction(self.history.situation, *row) for row in rows]

    def _notes(self, configurations: Sequence[Configuration]) -> list[str | None]:
        trials, space, constraints = self.history.trials, Space(self.study.parameters), self.study.constraints
        harms = {
            hashable_key(trial.configuration): f"the nearest trial {'failed' if trial.failed else 'broke a guardrail'}"
            for trial in trials
            if trial.harmful
        }
        tried = list(pooled_summaries(self.history) | harms)
        near: list[str | None] = [None] * len(configurations)
        if harms:
            tree = KDTree(space.positions([dict(key) for key in tried]))
            near = [harms.get(tried[at]) for at in tree.query(space.positions(configurations))[1].tolist()]
        return [
            next((f'breaks the constraint "{each.text}"' for each in constraints if not each.holds(wanted)), None)
            or harm
            for wanted, harm in zip(configurations, near, strict=True)
        ]


def situations_in(state: StudyState) -> list[Situation]:
    """The situations in which the present round has finished a trial."""
    return list({hashable_key(each.situation): each.situation for each in state.searches if each.ended}.values())


def predictor_for(state: StudyState, situation: Situation) -> Predictor | None:
    """The predictor for a situation, or None while too little has been measured there."""
    history = _history_in(state, situation)
    recorded = next((offer.configurations for offer in state.round.offers if offer.situation == situation), None)
    surface = surface_of(state.study, recorded, history)
    return None if surface is None else Predictor(state.study, history, surface, state.baselines_in(situation)[-1])


def predict(state: StudyState, queries: Sequence[PredictionQuery]) -> list[Prediction]:
    """Returns a prediction for each query, in order. Raises InputError if too little has been measured.

    A query's situation may leave out variables, as long as it matches only one of the study's situations.
    """
    asked = {hashable_key(situation): situation for situation, _ in queries}
    answers = {}
    for key, wanted in asked.items():
        situation = _resolve_situation(state, wanted)
        predictor = predictor_for(state, situation)
        if predictor is None:
            measured = counted(len(pooled_summaries(_history_in(state, situation))), "configuration")
            where = in_situation(situation)
            raise InputError(f"The study '{state.study.name}' has measured {measured}{where}: too few to predict.")
        answers[key] = iter(predictor.predict([each for there, each in queries if there == wanted]))
    return [next(answers[hashable_key(situation)]) for situation, _ in queries]


def _resolve_situation(state: StudyState, wanted: Situation) -> Situation:
    known = situations_in(state)
    matches = [situation for situation in known if wanted.items() <= situation.items()]
    if len(matches) == 1 or not known:
        return matches[0] if matches else wanted
    listed = "".join(f"\n  {describe(situation)}" for situation in matches or known)
    if matches:
        raise InputError(f"The study has a surface for each situation. Name one with --situation NAME=VALUE:{listed}")
    raise InputError(f"The study has no trial in the situation {describe(wanted)}. It has trials in:{listed}")


def _history_in(state: StudyState, situation: Situation) -> History:
    """All of a situation's searches as one history. An operator's trials after the verdict measure the same surface."""
    there = copy(state)
    there.situation = situation
    history = there.history()
    searches = [each for each in state.searches if each.situation == situation and each.trials and not each.outdated]
    if not searches:
        return history
    own = {(hashable_key(cell.configuration), cell.summary) for search in searches for cell in search.cells()}
    # The control measured the baseline of that time, which a promotion may since have replaced.
    baseline = searches[0].trials[0].started.baseline
    controlled = [search for search in searches if search.trials[0].started.baseline == baseline]
    knowledge = tuple(cell for cell in history.knowledge if (hashable_key(cell.configuration), cell.summary) not in own)
    trials = tuple(outcome for search in searches for outcome in search.outcomes())
    control = sum((search.control for search in controlled), Summary())
    return replace(history, baseline=baseline, knowledge=knowledge, trials=trials, control=control)
