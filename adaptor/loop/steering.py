"""Plan: what follows from an operator's action, or why nothing can."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

from adaptor.directive import Configuration
from adaptor.errors import InputError
from adaptor.loop import actions, endings, journal
from adaptor.loop.checks import Ending
from adaptor.loop.journal import Entry, Job, Stamp
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.planner import promotion
from adaptor.loop.state import State
from adaptor.reasons import Reason
from adaptor.stats.verdict import Verdict
from adaptor.words import describe

ABORTED = Ending("aborted", Reason.OPERATOR, "an operator aborted it", harmful=True)
VETOED = Ending("aborted", Reason.OPERATOR, "an operator had rolled it back, so it was not tried again", harmful=True)
ROLLED_BACK = "an operator asked for it"


def consequences(state: State, action: actions.Action, at: Stamp) -> list[Entry]:
    """Raises InputError, with the reason, at an action that cannot be carried out."""
    knowledge = state.knowledge
    match action:
        case actions.Pause():
            _require(not knowledge.paused, "The study is paused already.")
            return [journal.Paused(at=at)]
        case actions.Resume():
            _require(knowledge.paused, "The study is not paused.")
            return [journal.Resumed(at=at)]
        case actions.Resend():
            return []
        case actions.Abort():
            _require(action.trial in state.tallies, f"Trial {action.trial} is not open.")
            return [endings.ended(state.tallies[action.trial], ABORTED, at)]
        case actions.RollBack():
            return _roll_back(state, action, at)
        case actions.Approve() | actions.Reject():
            return _decide(knowledge, action, at)
        case actions.Propose():
            return _propose(knowledge, action, at)
        case actions.Drop() | actions.Move():
            return [_rearrange(knowledge, action, at)]
        case actions.AcceptPlan():
            tuning = knowledge.tuning
            if tuning.forecast is None or tuning.search:
                raise InputError("There is no plan to accept: no sweep is under way whose jobs will not fit.")
            level = tuning.forecast.exploitation if action.exploitation is None else action.exploitation
            return [journal.PlanAccepted(at=at, situation=tuning.situation, exploitation=level)]


def _roll_back(state: State, action: actions.RollBack, at: Stamp) -> list[Entry]:
    situation = action.situation
    tuning, baselines = state.knowledge.latest_in(situation), state.knowledge.baselines_in(situation)
    where = f" in {describe(situation)}" if situation else ""
    _require(action.seen in (None, tuple(baselines)), f"The baselines{where} have changed meanwhile. Look again.")
    _require(len(baselines) > 1, f"No promotion is in force{where}, so there is nothing to roll back.")
    _require(action.to < len(baselines) - 1, f"Baseline {len(baselines) - 1} is in force{where}; name an earlier one.")
    outdated = Ending("inconclusive", Reason.SUPERSEDED, "its baseline was rolled back")
    entries: list[Entry] = [endings.ended(state.tallies[t.started.trial], outdated, at) for t in tuning.open_trials]
    entries += [
        journal.RolledBack(
            at=at, situation=situation, undone=undone, configuration=former, reason=ROLLED_BACK, by_hand=True
        )
        for undone, former in pairwise(reversed(baselines[action.to :]))
    ]
    # Whatever is undecided was measured against the baseline that has just gone.
    if tuning.by_hand and not tuning.verdict:
        verdict = Verdict(
            False, "A person's proposal was given up, since its baseline was rolled back.", code=Reason.SUPERSEDED
        )
        entries.append(journal.Concluded(at=at, situation=situation, verdict=verdict))
    elif tuning.alarm or (tuning.trials and not tuning.verdict):
        entries.append(journal.Reopened(at=at, situation=situation))
    return entries


def _decide(knowledge: Knowledge, action: actions.Approve | actions.Reject, at: Stamp) -> list[Entry]:
    waiting = (tuning for tuning in knowledge.tunings if tuning.awaiting and tuning.awaiting.trial == action.trial)
    tuning = next(waiting, None)
    if tuning is None or tuning.awaiting is None:
        raise InputError(f"The candidate of trial {action.trial} is not waiting for approval.")
    if isinstance(action, actions.Approve):
        return promotion(tuning.awaiting, at)
    won = tuning.awaiting.verdict
    verdict = replace(won, better=False, reason=f"{won.reason} But an operator rejected it.", code=Reason.OPERATOR)
    return [journal.Concluded(at=at, situation=tuning.situation, verdict=verdict)]


def _propose(knowledge: Knowledge, action: actions.Propose, at: Stamp) -> list[Entry]:
    tuning, configuration = knowledge.tuning, _completed(knowledge, action.configuration)
    _require(not knowledge.study.situation or knowledge.situation != {}, "The system's situation is not known yet.")
    busy = tuning.alarm or tuning.open_trials if tuning.verdict else tuning.search
    _require(not busy, "A confirmation is under way, or waits for approval. Propose it after the verdict.")
    _require(configuration not in knowledge.vetoed, "An operator has rolled it back. Only --again lets it be tried.")
    _require(configuration not in tuning.pending, f"It is pending already: {describe(configuration)}.")
    jobs = list(tuning.queue)
    job = Job(number=knowledge.jobs + 1, configuration=configuration, by_hand=True)
    jobs.insert(min((action.place or len(jobs) + 1) - 1, len(jobs)), job)
    queued = journal.Queued(at=at, situation=tuning.situation, jobs=tuple(jobs))
    return [journal.Reopened(at=at, situation=tuning.situation, by_hand=True), queued] if tuning.verdict else [queued]


def _completed(knowledge: Knowledge, values: Configuration) -> Configuration:
    configuration = knowledge.study.complete({**knowledge.baseline, **values})
    for constraint in knowledge.study.constraints:
        if not constraint.holds(configuration):
            raise InputError(f"It {constraint.breach(configuration)}")
    for offer in knowledge.round.offers:
        if offer.situation == knowledge.situation and configuration not in offer.configurations:
            raise InputError(f"The replay's trace has no row with {describe(configuration)}.")
    return configuration


def _rearrange(knowledge: Knowledge, action: actions.Drop | actions.Move, at: Stamp) -> Entry:
    for tuning in map(knowledge.latest_in, (each.situation for each in knowledge.tunings)):
        if job := next((job for job in tuning.queue if job.number == action.job), None):
            jobs = [other for other in tuning.queue if other is not job]
            if isinstance(action, actions.Move):
                jobs.insert(min(action.place - 1, len(jobs)), job)
            dropped = (job.configuration,) if isinstance(action, actions.Drop) else ()
            return journal.Queued(at=at, situation=tuning.situation, jobs=tuple(jobs), dropped=dropped)
    raise InputError(f"Job {action.job} is not in the queue. It may have started.")


def _require(condition: object, refusal: str) -> None:
    if not condition:
        raise InputError(refusal)
