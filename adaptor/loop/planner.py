"""Plan: what comes next when there is room for a trial."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable

from adaptor.loop.data_quality import reason_to_stop
from adaptor.loop.journal import (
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
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.schedule import trial_of
from adaptor.loop.searching import next_in_search
from adaptor.loop.state import State
from adaptor.loop.tuning import Tuning
from adaptor.loop.worse import HARM_LIMIT
from adaptor.reasons import Reason
from adaptor.search.base import Proposal, Strategy
from adaptor.stats.verdict import Verdict
from adaptor.words import counted


def next_entries(state: State, strategy: Callable[[], Strategy], at: Stamp) -> list[Entry]:
    """None while it waits: for a trial to end, or for a person."""
    knowledge = state.knowledge
    tuning, offer, spent = knowledge.tuning, knowledge.next_offer, _harm_is_spent(state)
    if offer and offer.situation != knowledge.situation:
        return [SituationEntered(at=at, situation=offer.situation)]
    if knowledge.paused and not (tuning.verdict and not knowledge.run.watch and not tuning.alarm):
        return _watch_meanwhile(knowledge, at) if tuning.verdict or tuning.awaiting else []
    if tuning.open_trials:
        return next_in_search(knowledge, strategy(), at)
    reopened = Reopened(at=at, situation=tuning.situation)
    if tuning.alarm:
        return _recheck(knowledge, tuning.alarm.at, tuning.alarm.reason, at) or [reopened]
    if tuning.awaiting:
        return _watch_meanwhile(knowledge, at)
    if tuning.verdict and tuning.verdict.code is Reason.HARM_LIMIT and not spent:
        return [reopened]
    if tuning.verdict and knowledge.run.watch:
        # Nothing watched the promotion while the search after a drift ran, and its own level is no longer known.
        again = any(each.outdated and each.situation == tuning.situation for each in knowledge.tunings)
        doubted = again and knowledge.former_baseline and not (tuning.promoted or spent)
        recheck = _recheck(knowledge, None, "the system has drifted", at) if doubted else []
        return recheck or [Watching(at=at, situation=tuning.situation)]
    if tuning.verdict:
        return [RunEnded(at=at, reason="finished", code=Reason.COMPLETED)]
    if verdict := reason_to_stop(knowledge.study, tuning):
        return [Concluded(at=at, situation=tuning.situation, verdict=verdict)]
    if tuning.search and (verdict := _verdict(knowledge, tuning.search)):
        won, best = tuning.confirmation if verdict.better else None, tuning.search.best
        if won is None or best is None:
            return [Concluded(at=at, situation=tuning.situation, verdict=verdict)]
        asked = ApprovalAsked(at=at, situation=tuning.situation, trial=won.trial, configuration=best, verdict=verdict)
        return [asked] if knowledge.study.promotion.approval else promotion(asked, at)
    if spent:
        if knowledge.run.watch:
            verdict = Verdict(False, f"No more trials: {HARM_LIMIT}.", code=Reason.HARM_LIMIT)
            return [Concluded(at=at, situation=tuning.situation, verdict=verdict)]
        return [RunEnded(at=at, reason=f"{HARM_LIMIT} = {knowledge.run.harm:g}", code=Reason.HARM_LIMIT)]
    if tuning.search and tuning.search.best:
        return [trial_of(knowledge, Proposal(tuning.search.best, "confirmation"), at)]
    return next_in_search(knowledge, strategy(), at)


def promotion(won: ApprovalAsked, at: Stamp) -> list[Entry]:
    return [
        Concluded(at=at, situation=won.situation, verdict=won.verdict),
        Promoted(at=at, situation=won.situation, configuration=won.configuration),
    ]


def after_alarm(knowledge: Knowledge, alarm: Alarmed) -> list[Entry]:
    """Harm undoes a promotion at once. A worse objective may be drift, so it waits for a recheck."""
    if knowledge.former_baseline is None or alarm.cause == "better":
        return [Reopened(at=alarm.at, situation=alarm.situation)]
    return [] if alarm.cause == "worse" else _roll_back(knowledge, alarm.reason, alarm.at)


def _watch_meanwhile(knowledge: Knowledge, at: Stamp) -> list[Entry]:
    """A person may take days, and a promotion in force must not go unguarded meanwhile."""
    wanted = knowledge.run.watch or (knowledge.study.guardrails and not knowledge.round.offers)
    return [Watching(at=at, situation=knowledge.situation)] if wanted else []


def _recheck(knowledge: Knowledge, since: Stamp | None, doubt: str, at: Stamp) -> list[Entry]:
    """The former baseline meets the promoted one again, as the candidate. Nothing follows if it has lost."""
    begun = since.position if since else 0
    rechecks = [
        each.ended for each in knowledge.tuning.trials if each.started.recheck and each.started.at.position >= begun
    ]
    if not rechecks:
        return [trial_of(knowledge, Proposal(knowledge.former_baseline or {}, "confirmation"), at, recheck=True)]
    if (ended := rechecks[0]) and ended.verdict and ended.verdict.better:
        return _roll_back(knowledge, f"{doubt}, and the former baseline beat it in trial {ended.trial}", at)
    return []


def _roll_back(knowledge: Knowledge, reason: str, at: Stamp) -> list[Entry]:
    situation, (*_, former, undone) = knowledge.situation, knowledge.baselines_in(knowledge.situation)
    rolled_back = RolledBack(at=at, situation=situation, undone=undone, configuration=former, reason=reason)
    return [rolled_back, Reopened(at=at, situation=situation)]


def _verdict(knowledge: Knowledge, search: SearchEnded) -> Verdict | None:
    """None while it takes a confirmation."""
    confirmation = knowledge.tuning.confirmation
    # A confirmation that the baseline's failure ended is repeated by the next run, since the search was sound.
    repeated = (
        confirmation and confirmation.code is Reason.BASELINE_FAILED and confirmation.at.time < knowledge.run.at.time
    )
    if confirmation and confirmation.code is not Reason.HARM_LIMIT and not repeated:
        unfinished = f"The confirmation ended as {confirmation.status}: {confirmation.reason}."
        return confirmation.verdict or Verdict(False, unfinished, code=Reason.CONFIRMATION_INCOMPLETE)
    if search.best is None:
        return Verdict(False, _why_no_best(knowledge.tuning), code=Reason.NO_CANDIDATE)
    if not knowledge.study.promotion.enabled:
        reason = "Promotion is switched off, so the search's best was not confirmed."
        return Verdict(False, reason, code=Reason.PROMOTION_DISABLED)
    if search.best == knowledge.baseline:
        return Verdict(False, "The search's best is the baseline itself.", code=Reason.BASELINE_IS_BEST)
    return None


def _harm_is_spent(state: State) -> bool:
    knowledge, cap = state.knowledge, state.knowledge.run.harm
    if cap is None:
        return False
    # A trial is stopped just short of the cap. What it leaves would be overrun by the next one's first events.
    ends = (trial.ended for tuning in knowledge.tunings for trial in tuning.trials if trial.ended)
    hit = any(ended.code is Reason.HARM_LIMIT and ended.at.position > knowledge.capped_since for ended in ends)
    return hit or state.harm >= cap


def _why_no_best(tuning: Tuning) -> str:
    if not tuning.ended:
        return "The search found nothing to try, or its deadline had passed."
    statuses = Counter(ended.status for _, ended in tuning.ended)
    tally = ", ".join(f"{count} {status}" for status, count in statuses.items())
    reasons = [ended.reason for _, ended in tuning.ended if ended.reason]
    last = f"The last reason: {reasons[-1]}." if reasons else "Those that completed were rolled back before."
    return f"Of {counted(len(tuning.ended), 'trial')}, none can win ({tally}). {last}"
