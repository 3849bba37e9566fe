"""The entries that follow from an operator's action, or the reason why it is refused."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import describe, in_situation
from adaptor.core.reasons import Reason
from adaptor.errors import InputError
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.execute import rollout
from adaptor.loop.knowledge import actions, journal
from adaptor.loop.knowledge.journal import Entry, QueuedTrial, Stamp
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.planner import promotion
from adaptor.stats.inference.verdict import Verdict

ABORTED = TrialEnding("aborted", Reason.OPERATOR, "an operator aborted it", harmful=True)
VETOED = TrialEnding(
    "aborted", Reason.OPERATOR, "an operator had rolled it back, so it was not tried again", harmful=True
)
ROLLED_BACK = "an operator asked for it"


def entries_for_action(analyzer: Analyzer, action: actions.Action, at: Stamp) -> list[Entry]:
    """Raises InputError, with the reason, at an action that cannot be carried out."""
    state = analyzer.state
    match action:
        case actions.Pause():
            _require(not state.paused, "The study is paused already.")
            return [journal.Paused(at=at)]
        case actions.Resume():
            _require(state.paused, "The study is not paused.")
            return [journal.Resumed(at=at)]
        case actions.Resend():
            return []
        case actions.Abort():
            _require(action.trial in analyzer.trial_statistics, f"Trial {action.trial} is not open.")
            return [rollout.end_trial(analyzer.trial_statistics[action.trial], ABORTED, at)]
        case actions.RollBack():
            return _roll_back(analyzer, action, at)
        case actions.Approve() | actions.Reject():
            return _decide(state, action, at)
        case actions.Propose():
            return _propose(state, action, at)
        case actions.Drop() | actions.Move():
            return [_rearrange(state, action, at)]
        case actions.AcceptPlan():
            search = state.current_search
            if search.forecast is None or search.end_entry:
                raise InputError("There is no plan to accept: no sweep is under way whose jobs will not fit.")
            level = search.forecast.exploitation if action.exploitation is None else action.exploitation
            return [journal.PlanAccepted(at=at, situation=search.situation, exploitation=level)]


def _roll_back(analyzer: Analyzer, action: actions.RollBack, at: Stamp) -> list[Entry]:
    situation = action.situation
    search, baselines = analyzer.state.latest_in(situation), analyzer.state.baselines_in(situation)
    where = in_situation(situation)
    _require(action.seen in (None, tuple(baselines)), f"The baselines{where} have changed meanwhile. Look again.")
    _require(len(baselines) > 1, f"No promotion is in force{where}, so there is nothing to roll back.")
    _require(action.to < len(baselines) - 1, f"Baseline {len(baselines) - 1} is in force{where}; name an earlier one.")
    outdated = TrialEnding("inconclusive", Reason.SUPERSEDED, "its baseline was rolled back")
    entries: list[Entry] = [
        rollout.end_trial(analyzer.trial_statistics[t.started.trial], outdated, at) for t in search.open_trials
    ]
    entries += [
        journal.RolledBack(
            at=at, situation=situation, undone=undone, configuration=former, reason=ROLLED_BACK, by_hand=True
        )
        for undone, former in pairwise(reversed(baselines[action.to :]))
    ]
    # Any search without a verdict was measured against the baseline that has just been rolled back.
    if search.by_hand and not search.verdict:
        reason = "A person's proposal was given up, since its baseline was rolled back."
        verdict = Verdict(False, reason, code=Reason.SUPERSEDED)
        entries.append(journal.Concluded(at=at, situation=situation, verdict=verdict))
    elif search.alarm or (search.trials and not search.verdict):
        entries.append(journal.Reopened(at=at, situation=situation))
    return entries


def _decide(state: StudyState, action: actions.Approve | actions.Reject, at: Stamp) -> list[Entry]:
    waiting = (search.awaiting for search in state.searches if search.awaiting)
    asked = next((each for each in waiting if each.trial == action.trial), None)
    if asked is None:
        raise InputError(f"The candidate of trial {action.trial} is not waiting for approval.")
    if isinstance(action, actions.Approve):
        return promotion(asked, at)
    won = asked.verdict
    verdict = replace(won, better=False, reason=f"{won.reason} But an operator rejected it.", code=Reason.OPERATOR)
    return [journal.Concluded(at=at, situation=asked.situation, verdict=verdict)]


def _propose(state: StudyState, action: actions.Propose, at: Stamp) -> list[Entry]:
    search, configuration = state.current_search, _completed(state, action.configuration)
    _require(not state.study.situation or state.situation != {}, "The system's situation is not known yet.")
    busy = search.alarm or search.open_trials if search.verdict else search.end_entry
    _require(not busy, "A confirmation is under way, or waits for approval. Propose it after the verdict.")
    _require(configuration not in state.vetoed, "An operator has rolled it back. Only --again lets it be tried.")
    _require(configuration not in search.pending, f"It is pending already: {describe(configuration)}.")
    jobs = list(search.queue)
    job = QueuedTrial(number=state.jobs + 1, configuration=configuration, by_hand=True)
    jobs.insert(min((action.place or len(jobs) + 1) - 1, len(jobs)), job)
    queued = journal.Queued(at=at, situation=search.situation, jobs=tuple(jobs))
    return [journal.Reopened(at=at, situation=search.situation, by_hand=True), queued] if search.verdict else [queued]


def _completed(state: StudyState, values: Configuration) -> Configuration:
    configuration = state.study.complete({**state.baseline, **values})
    if reason := state.study.conditions.ignored(values, configuration):
        raise InputError(f"{reason}, so its value would change nothing. Set that too, or leave it out.")
    for constraint in state.study.constraints:
        if not constraint.holds(configuration):
            raise InputError(f"It {constraint.breach(configuration)}")
    for recorded in state.round.offers:
        if recorded.situation == state.situation and configuration not in recorded.configurations:
            raise InputError(f"The replay's trace has no row with {describe(configuration)}.")
    return configuration


def _rearrange(state: StudyState, action: actions.Drop | actions.Move, at: Stamp) -> Entry:
    for search in map(state.latest_in, (each.situation for each in state.searches)):
        if job := next((job for job in search.queue if job.number == action.job), None):
            jobs = [other for other in search.queue if other is not job]
            if isinstance(action, actions.Move):
                jobs.insert(min(action.place - 1, len(jobs)), job)
            dropped = (job.configuration,) if isinstance(action, actions.Drop) else ()
            return journal.Queued(at=at, situation=search.situation, jobs=tuple(jobs), dropped=dropped)
    raise InputError(f"Job {action.job} is not in the queue. It may have started.")


def _require(condition: object, refusal: str) -> None:
    if not condition:
        raise InputError(refusal)
