"""Plan: what comes next when there is room for a trial."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from adaptor.core.formatting import counted
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.data_quality import reason_to_stop
from adaptor.loop.analyze.early_stopping import HARM_LIMIT
from adaptor.loop.knowledge.journal import (
    Alarmed,
    ApprovalAsked,
    Concluded,
    Entry,
    Promoted,
    Reopened,
    RolledBack,
    RunEnded,
    SearchEnded,
    SituationEntered,
    Stamp,
    Watching,
)
from adaptor.loop.knowledge.search_state import SearchState
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.plan.next_trial import next_in_search
from adaptor.loop.plan.rollout_schedule import start_trial
from adaptor.search.base import Proposal, Strategy
from adaptor.stats.inference.verdict import Verdict


def next_entries(analyzer: Analyzer, strategy: Callable[[], Strategy], at: Stamp) -> list[Entry]:
    """None while it waits: for a trial to end, or for a person."""
    state = analyzer.state
    search, offer, spent = state.current_search, state.next_offer, _harm_is_spent(analyzer)
    if offer and offer.situation != state.situation:
        return [SituationEntered(at=at, situation=offer.situation)]
    if state.paused and not (search.verdict and not state.run.watch and not search.alarm):
        return _watch_meanwhile(state, at) if search.verdict or search.awaiting else []
    if search.open_trials:
        return next_in_search(state, strategy(), at)
    reopened = Reopened(at=at, situation=search.situation)
    if search.alarm:
        return _recheck(state, search.alarm.at, search.alarm.reason, at) or [reopened]
    if search.awaiting:
        return _watch_meanwhile(state, at)
    if search.verdict and search.verdict.code is Reason.HARM_LIMIT and not spent:
        return [reopened]
    if search.verdict and state.run.watch:
        # Nothing watched the promotion while the search after a drift ran, and its own level is no longer known.
        again = any(each.outdated and each.situation == search.situation for each in state.searches)
        doubted = again and state.former_baseline and not (search.promoted or spent)
        recheck = _recheck(state, None, "the system has drifted", at) if doubted else []
        return recheck or [Watching(at=at, situation=search.situation)]
    if search.verdict:
        return [RunEnded(at=at, reason="finished", code=Reason.COMPLETED)]
    if verdict := reason_to_stop(state.study, search):
        return [Concluded(at=at, situation=search.situation, verdict=verdict)]
    if search.search and (verdict := _verdict(state, search.search)):
        won, best = search.confirmation if verdict.better else None, search.search.best
        if won is None or best is None:
            return [Concluded(at=at, situation=search.situation, verdict=verdict)]
        asked = ApprovalAsked(at=at, situation=search.situation, trial=won.trial, configuration=best, verdict=verdict)
        return [asked] if state.study.promotion.approval else promotion(asked, at)
    if spent:
        if state.run.watch:
            verdict = Verdict(False, f"No more trials: {HARM_LIMIT}.", code=Reason.HARM_LIMIT)
            return [Concluded(at=at, situation=search.situation, verdict=verdict)]
        return [RunEnded(at=at, reason=f"{HARM_LIMIT} = {state.run.harm:g}", code=Reason.HARM_LIMIT)]
    if search.search and search.search.best:
        return [start_trial(state, Proposal(search.search.best, "confirmation"), at)]
    return next_in_search(state, strategy(), at)


def promotion(won: ApprovalAsked, at: Stamp) -> list[Entry]:
    return [
        Concluded(at=at, situation=won.situation, verdict=won.verdict),
        Promoted(at=at, situation=won.situation, configuration=won.configuration),
    ]


def after_alarm(state: StudyState, alarm: Alarmed) -> list[Entry]:
    """Harm undoes a promotion at once. A worse objective may be drift, so it waits for a recheck."""
    if state.former_baseline is None or alarm.cause == "better":
        return [Reopened(at=alarm.at, situation=alarm.situation)]
    return [] if alarm.cause == "worse" else _roll_back(state, alarm.reason, alarm.at)


def _watch_meanwhile(state: StudyState, at: Stamp) -> list[Entry]:
    """A person may take days, and a promotion in force must not go unguarded meanwhile."""
    wanted = state.run.watch or (state.study.guardrails and not state.round.offers)
    return [Watching(at=at, situation=state.situation)] if wanted else []


def _recheck(state: StudyState, since: Stamp | None, doubt: str, at: Stamp) -> list[Entry]:
    """The former baseline meets the promoted one again, as the candidate. Nothing follows if it has lost."""
    begun = since.position if since else 0
    rechecks = [
        each.ended for each in state.current_search.trials if each.started.recheck and each.started.at.position >= begun
    ]
    if not rechecks:
        return [start_trial(state, Proposal(state.former_baseline or {}, "confirmation"), at, recheck=True)]
    if (ended := rechecks[0]) and ended.verdict and ended.verdict.better:
        return _roll_back(state, f"{doubt}, and the former baseline beat it in trial {ended.trial}", at)
    return []


def _roll_back(state: StudyState, reason: str, at: Stamp) -> list[Entry]:
    situation, (*_, former, undone) = state.situation, state.baselines_in(state.situation)
    rolled_back = RolledBack(at=at, situation=situation, undone=undone, configuration=former, reason=reason)
    return [rolled_back, Reopened(at=at, situation=situation)]


def _verdict(state: StudyState, search: SearchEnded) -> Verdict | None:
    """None while it takes a confirmation."""
    confirmation = state.current_search.confirmation
    # A confirmation that the baseline's failure ended is repeated by the next run, since the search was sound.
    repeated = confirmation and confirmation.code is Reason.BASELINE_FAILED and confirmation.at.time < state.run.at.time
    if confirmation and confirmation.code is not Reason.HARM_LIMIT and not repeated:
        unfinished = f"The confirmation ended as {confirmation.status}: {confirmation.reason}."
        return confirmation.verdict or Verdict(False, unfinished, code=Reason.CONFIRMATION_INCOMPLETE)
    if search.best is None:
        return Verdict(False, _why_no_best(state.current_search), code=Reason.NO_CANDIDATE)
    if not state.study.promotion.enabled:
        reason = "Promotion is switched off, so the search's best was not confirmed."
        return Verdict(False, reason, code=Reason.PROMOTION_DISABLED)
    if search.best == state.baseline:
        return Verdict(False, "The search's best is the baseline itself.", code=Reason.BASELINE_IS_BEST)
    return None


def _harm_is_spent(analyzer: Analyzer) -> bool:
    state, cap = analyzer.state, analyzer.state.run.harm
    if cap is None:
        return False
    # A trial is stopped just short of the cap. What it leaves would be overrun by the next one's first events.
    ends = (trial.ended for search in state.searches for trial in search.trials if trial.ended)
    hit = any(ended.code is Reason.HARM_LIMIT and ended.at.position > state.capped_since for ended in ends)
    return hit or analyzer.harm >= cap


def _why_no_best(search: SearchState) -> str:
    if not search.ended:
        return "The search found nothing to try, or its deadline had passed."
    statuses = Counter(ended.status for _, ended in search.ended)
    statistics = ", ".join(f"{count} {status}" for status, count in statuses.items())
    reasons = [ended.reason for _, ended in search.ended if ended.reason]
    last = f"The last reason: {reasons[-1]}." if reasons else "Those that completed were rolled back before."
    return f"Of {counted(len(search.ended), 'trial')}, none can win ({statistics}). {last}"
