"""Where a study stands now, and so what an operator can do with it."""

from __future__ import annotations

from typing import Literal

from adaptor.directive import Configuration, Situation
from adaptor.loop.journal import ApprovalAsked, Job, Record
from adaptor.loop.knowledge import Knowledge
from adaptor.search.base import Forecast, Phase
from adaptor.study.situations import key_of
from adaptor.words import counted

Activity = Literal[
    "screening", "search", "confirmation", "planning", "approval", "watching", "paused", "held", "stopped", "finished"
]


class Running(Record):
    trial: int
    situation: Situation
    configuration: Configuration
    phase: Phase
    share: float


class Baselines(Record):
    situation: Situation
    configurations: tuple[Configuration, ...]
    """From the study's own to the one in force. A rollback names one by its place, from 0."""


class Standing(Record):
    activity: Activity
    situation: Situation
    paused: bool
    held: str | None
    undelivered: str | None
    """Why the system may lack the last directive."""
    trials: tuple[Running, ...]
    """The open ones, of every situation."""
    queue: tuple[Job, ...]
    forecast: Forecast | None
    """Only while the promising jobs will not fit."""
    exploitation: float | None
    """The level of the accepted plan."""
    awaiting: tuple[ApprovalAsked, ...]
    baselines: tuple[Baselines, ...]


def standing_of(knowledge: Knowledge) -> Standing:
    tuning = knowledge.tuning
    warned = tuning.forecast and not tuning.forecast.fits and not tuning.search
    known = (knowledge.situation, *(each.situation for each in knowledge.tunings), *knowledge.promoted_in)
    situations = {key_of(each): each for each in known if each or not knowledge.study.situation}
    return Standing(
        activity=activity_of(knowledge),
        situation=knowledge.situation,
        paused=knowledge.paused,
        held=knowledge.held if knowledge.run_end is None else None,
        undelivered=knowledge.undelivered,
        trials=tuple(
            Running(
                trial=trial.started.trial,
                situation=each.situation,
                configuration=trial.started.configuration,
                phase=trial.started.phase,
                share=trial.started.steps[trial.step].share,
            )
            for each in knowledge.tunings
            for trial in each.open_trials
        ),
        queue=tuple(tuning.queue),
        forecast=tuning.forecast if warned else None,
        exploitation=tuning.exploitation,
        awaiting=tuple(each.awaiting for each in knowledge.tunings if each.awaiting),
        baselines=tuple(
            Baselines(situation=each, configurations=tuple(knowledge.baselines_in(each)))
            for each in situations.values()
        ),
    )


def activity_of(knowledge: Knowledge) -> Activity:
    """By the journal, which cannot tell that a run was killed."""
    tuning = knowledge.tuning
    if knowledge.paused or tuning.awaiting:
        return "paused" if knowledge.paused else "approval"
    if knowledge.run_end:
        return "finished" if tuning.verdict else "stopped"
    if knowledge.held:
        return "held"
    if tuning.open_trials:
        return tuning.open_trials[0].started.phase
    return "watching" if tuning.watching else "planning"


def warning_of(forecast: Forecast) -> str:
    planned = sum(cluster.planned for cluster in forecast.clusters)
    return (
        f"The promising jobs will not fit: {counted(forecast.pending, 'job')} pending in "
        f"{counted(len(forecast.clusters), 'cluster')} of good results, and room for {forecast.room:,}. "
        f"The plan, at exploitation {forecast.exploitation:g}, runs {planned:,} of them and explores with the rest."
    )
