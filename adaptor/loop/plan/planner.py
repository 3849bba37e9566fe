"""The planner: chooses the next move of a search by its phase."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from adaptor.core.formatting import counted
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.data_quality import reason_to_stop
from adaptor.loop.analyze.early_stopping import HARM_LIMIT
from adaptor.loop.knowledge import journal
from adaptor.loop.knowledge.journal import Entry, Stamp
from adaptor.loop.knowledge.search_state import SearchState
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.phases import Phase
from adaptor.loop.plan.next_trial import next_in_search
from adaptor.loop.plan.rollout_schedule import start_trial
from adaptor.search.base import Proposal, Strategy
from adaptor.stats.inference.guardrails import LOOK_EVERY
from adaptor.stats.inference.verdict import Verdict


def next_entries(analyzer: Analyzer, strategy: Callable[[], Strategy], at: Stamp) -> list[Entry]:
    """Returns the entries of the current search's next move, or none while it waits for a trial or an operator."""
    state = analyzer.state
    search, recorded = state.current_search, state.next_recorded_space
    if recorded and recorded.situation != state.situation:
        return [journal.SituationEntered(at=at, situation=recorded.situation)]
    concluded = search.phase in (Phase.CONCLUDED, Phase.WATCHING)
    if state.paused and (state.run.watch or not concluded):
        return _watch_meanwhile(state, at) if search.verdict or search.awaiting else []
    match search.phase:
        case Phase.SEARCH if search.open_trials:
            return next_in_search(state, strategy(), at)
        case Phase.SEARCH:
            return _conclusion(state, at) or _harm_stop(analyzer, at) or next_in_search(state, strategy(), at)
        case Phase.SEARCH_ENDED:
            confirmation = Proposal(search.best or {}, "confirmation")
            return _conclusion(state, at) or _harm_stop(analyzer, at) or [start_trial(state, confirmation, at)]
        case Phase.APPROVAL:
            return _watch_meanwhile(state, at)
        case Phase.CONCLUDED | Phase.WATCHING:
            return _after_verdict(analyzer, at)
        case Phase.ALARM if alarm := search.alarm:
            return _recheck(state, alarm.at, alarm.reason, at) or [journal.Reopened(at=at, situation=search.situation)]
    return []


def _conclusion(state: StudyState, at: Stamp) -> list[Entry]:
    """The verdict, with the promotion or the request for approval that follows, once one is due."""
    search = state.current_search
    verdict = reason_to_stop(state.study, search) or (_verdict(state) if search.phase is Phase.SEARCH_ENDED else None)
    if verdict is None:
        return []
    if not (verdict.better and (won := search.confirmation) and (best := search.best)):
        return [journal.Concluded(at=at, situation=search.situation, verdict=verdict)]
    asked = journal.ApprovalAsked(
        at=at, situation=search.situation, trial=won.trial, configuration=best, verdict=verdict
    )
    return [asked] if state.study.promotion.approval else promotion(asked, at)


def _harm_stop(analyzer: Analyzer, at: Stamp) -> list[Entry]:
    """At the cap on harm a run ends. A run that watches concludes the search instead, and goes on watching."""
    state = analyzer.state
    if not _harm_cap_reached(analyzer):
        return []
    if state.run.watch:
        verdict = Verdict(False, f"No more trials: {HARM_LIMIT}.", code=Reason.HARM_LIMIT)
        return [journal.Concluded(at=at, situation=state.situation, verdict=verdict)]
    return [journal.RunEnded(at=at, reason=f"{HARM_LIMIT} = {state.run.harm:g}", code=Reason.HARM_LIMIT)]


def _after_verdict(analyzer: Analyzer, at: Stamp) -> list[Entry]:
    state, search, capped = analyzer.state, analyzer.state.current_search, _harm_cap_reached(analyzer)
    if search.verdict and search.verdict.code is Reason.HARM_LIMIT and not capped:
        return [journal.Reopened(at=at, situation=search.situation)]
    if not state.run.watch:
        return [journal.RunEnded(at=at, reason="finished", code=Reason.COMPLETED)]
    # An earlier promotion was not watched during the search that followed a drift, so it is tested again.
    drifted = any(each.outdated and each.situation == search.situation for each in state.searches)
    in_doubt = drifted and state.former_baseline and not (search.promoted or capped)
    recheck = _recheck(state, None, "the system has drifted", at) if in_doubt else []
    may_hold_back = state.former_baseline and (search.situation, state.former_baseline) not in state.ended_holdbacks
    holdback = state.study.rollout.holdback if may_hold_back else 0.0
    return recheck or [journal.Watching(at=at, situation=search.situation, holdback=holdback)]


def promotion(won: journal.ApprovalAsked, at: Stamp) -> list[Entry]:
    return [
        journal.Concluded(at=at, situation=won.situation, verdict=won.verdict),
        journal.Promoted(at=at, situation=won.situation, configuration=won.configuration),
    ]


def after_alarm(state: StudyState, alarm: journal.Alarmed) -> list[Entry]:
    """Harm rolls a promotion back at once.

    A worse objective may be drift of the system, so it leads to a recheck first.
    """
    if state.former_baseline is None or alarm.cause == "better":
        return [journal.Reopened(at=alarm.at, situation=alarm.situation)]
    return [] if alarm.cause == "worse" else _roll_back(state, alarm.reason, alarm.at)


def _watch_meanwhile(state: StudyState, at: Stamp) -> list[Entry]:
    """An operator may take days to answer, so the baseline in force is watched meanwhile."""
    wanted = state.run.watch or (state.study.guardrails and not state.round.offers)
    return [journal.Watching(at=at, situation=state.situation)] if wanted else []


def _recheck(state: StudyState, since: Stamp | None, doubt: str, at: Stamp) -> list[Entry]:
    """Starts a confirmation with the former baseline as the candidate, or rolls back once that has won one."""
    begun = since.position if since else 0
    trials = state.current_search.trials
    rechecks = [each.ended for each in trials if each.started.recheck and each.started.at.position >= begun]
    if not rechecks:
        return [start_trial(state, Proposal(state.former_baseline or {}, "confirmation"), at, recheck=True)]
    if (ended := rechecks[0]) and ended.verdict and ended.verdict.better:
        outcome = f"{ended.reason}" if ended.code is Reason.GUARDRAIL else "the former baseline beat it"
        return _roll_back(state, f"{doubt}, and {outcome} in trial {ended.trial}", at)
    return []


def _roll_back(state: StudyState, reason: str, at: Stamp) -> list[Entry]:
    situation, (*_, former, undone) = state.situation, state.baselines_in(state.situation)
    rolled_back = journal.RolledBack(at=at, situation=situation, undone=undone, configuration=former, reason=reason)
    return [rolled_back, journal.Reopened(at=at, situation=situation)]


def _verdict(state: StudyState) -> Verdict | None:
    """Returns the search's verdict, or None if a confirmation is still needed."""
    search = state.current_search
    confirmation = search.confirmation
    # A confirmation that the baseline's failure ended is repeated by the next run, since the search was sound.
    repeated = confirmation and confirmation.code is Reason.BASELINE_FAILED and confirmation.at.time < state.run.at.time
    if confirmation and confirmation.code is not Reason.HARM_LIMIT and not repeated:
        unfinished = f"The confirmation ended as {confirmation.status}: {confirmation.reason}."
        return confirmation.verdict or Verdict(False, unfinished, code=Reason.CONFIRMATION_INCOMPLETE)
    if search.best is None:
        return Verdict(False, _why_no_best(search), code=Reason.NO_CANDIDATE)
    if not state.study.promotion.enabled:
        reason = "Promotion is switched off, so the search's best was not confirmed."
        return Verdict(False, reason, code=Reason.PROMOTION_DISABLED)
    if search.best == state.baseline:
        return Verdict(False, "The search's best is the baseline itself.", code=Reason.BASELINE_IS_BEST)
    return None


def _harm_cap_reached(analyzer: Analyzer) -> bool:
    state, cap = analyzer.state, analyzer.state.run.harm
    if cap is None:
        return False
    # A trial stops just short of the cap, and the next trial's first events would exceed what it leaves.
    ends = (trial.ended for search in state.searches for trial in search.trials if trial.ended)
    hit = any(ended.code is Reason.HARM_LIMIT and ended.at.position > state.capped_since for ended in ends)
    return hit or analyzer.harm * (1 + _unchecked_share(state)) >= cap


def _unchecked_share(state: StudyState) -> float:
    """The events that one more trial would expose before the cap is checked again, relative to all so far.

    A small trial ends before its first look.
    """
    search = state.current_search
    if not (search.pooled and search.ended and search.exposed_events):
        return 0.0
    last = search.ended[-1][0]
    return min(last.samples / last.portion, LOOK_EVERY) / search.exposed_events


def _why_no_best(search: SearchState) -> str:
    if not search.ended and search.end_entry and search.end_entry.reason:
        return f"{search.end_entry.reason}."
    if not search.ended:
        return "The search found nothing to try, or its deadline had passed."
    statuses = Counter(ended.status for _, ended in search.ended)
    counts = ", ".join(f"{count} {status}" for status, count in statuses.items())
    reasons = [ended.reason for _, ended in search.ended if ended.reason]
    last = f"The last reason: {reasons[-1]}." if reasons else "Those that completed were rolled back before."
    return f"Of {counted(len(search.ended), 'trial')}, none can win ({counts}). {last}"
