"""Plan: what comes next when no trial is open."""

from __future__ import annotations

from collections import Counter

from adaptor.loop.guard import look_level
from adaptor.loop.journal import (
    FINISHED,
    HARM_LIMIT,
    Alarmed,
    Concluded,
    Entry,
    ModelFitted,
    Promoted,
    Reopened,
    RolledBack,
    RunEnded,
    SearchEnded,
    SituationEntered,
    Stamp,
    TrialStarted,
    Watching,
)
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.schedule import confirmation_steps, search_steps
from adaptor.loop.tuning import Tuning
from adaptor.search import Strategies
from adaptor.search.base import Proposal, Strategy
from adaptor.search.modelling import model_of
from adaptor.stats.verdict import Verdict
from adaptor.words import counted


def next_entries(knowledge: Knowledge, strategies: Strategies, at: Stamp) -> list[Entry]:
    tuning, offer = knowledge.tuning, knowledge.next_offer
    if offer and offer.situation != knowledge.situation:
        return [SituationEntered(at=at, situation=offer.situation)]
    if tuning.alarm:
        return _recheck(knowledge, tuning.alarm, at)
    if tuning.verdict:
        return [
            Watching(at=at, situation=tuning.situation) if knowledge.run.watch else RunEnded(at=at, reason=FINISHED)
        ]
    if tuning.search and (verdict := _verdict(knowledge, tuning.search)):
        concluded, best = Concluded(at=at, situation=tuning.situation, verdict=verdict), tuning.search.best
        if verdict.better and best is not None:
            return [concluded, Promoted(at=at, situation=tuning.situation, configuration=best)]
        return [concluded]
    if _harm_is_spent(knowledge):
        if knowledge.run.watch:
            verdict = Verdict(False, f"No more trials: {HARM_LIMIT}.")
            return [Concluded(at=at, situation=tuning.situation, verdict=verdict)]
        return [RunEnded(at=at, reason=f"{HARM_LIMIT} = {knowledge.run.harm:g}")]
    if tuning.search and tuning.search.best:
        return [_start(knowledge, Proposal(tuning.search.best, "confirmation"), at)]
    return _search(knowledge, strategies(knowledge.study, offer.configurations if offer else None), at)


def after_alarm(knowledge: Knowledge, alarm: Alarmed) -> list[Entry]:
    """Harm undoes a promotion at once. A worse objective may be drift, so it waits for a recheck."""
    *earlier, _ = knowledge.baselines_in(alarm.situation)
    reopened = Reopened(at=alarm.at, situation=alarm.situation)
    if not earlier or alarm.cause == "better":
        return [reopened]
    if alarm.cause == "worse":
        return []
    return [
        RolledBack(at=alarm.at, situation=alarm.situation, configuration=earlier[-1], reason=alarm.reason),
        reopened,
    ]


def _recheck(knowledge: Knowledge, alarm: Alarmed, at: Stamp) -> list[Entry]:
    """The baseline before the promotion meets the promoted one again, as the candidate."""
    former, trials = knowledge.baselines_in(alarm.situation)[-2], knowledge.tuning.trials
    recheck = trials[-1].ended if trials and trials[-1].started.recheck else None
    if recheck is None:
        return [_start(knowledge, Proposal(former, "confirmation"), at, recheck=True)]
    reopened = Reopened(at=at, situation=alarm.situation)
    if recheck.verdict and recheck.verdict.better:
        reason = f"{alarm.reason}, and the former baseline beat it in trial {recheck.trial}"
        return [RolledBack(at=at, situation=alarm.situation, configuration=former, reason=reason), reopened]
    return [reopened]


def _verdict(knowledge: Knowledge, search: SearchEnded) -> Verdict | None:
    """None while it takes a confirmation."""
    confirmation = knowledge.tuning.confirmation
    if confirmation and confirmation.reason != HARM_LIMIT:
        unfinished = f"The confirmation ended as {confirmation.status}: {confirmation.reason}."
        return confirmation.verdict or Verdict(False, unfinished)
    if search.best is None:
        return Verdict(False, _why_no_best(knowledge.tuning))
    if not knowledge.study.promotion.enabled:
        return Verdict(False, "Promotion is switched off, so the search's best was not confirmed.")
    return Verdict(False, "The search's best is the baseline itself.") if search.best == knowledge.baseline else None


def _harm_is_spent(knowledge: Knowledge) -> bool:
    cap = knowledge.run.harm
    if cap is None:
        return False
    # A trial is stopped just short of the cap. What it leaves would be overrun by the next one's first events.
    ends = (trial.ended for tuning in knowledge.tunings for trial in tuning.trials if trial.ended)
    hit = any(ended.reason == HARM_LIMIT and ended.at.position > knowledge.capped_since for ended in ends)
    return hit or knowledge.harm >= cap


def _search(knowledge: Knowledge, strategy: Strategy, at: Stamp) -> list[Entry]:
    history = knowledge.history()
    proposal = strategy.propose(history) if len(history.trials) < strategy.budget else None
    entry: Entry
    if proposal:
        model, entry = proposal.model, _start(knowledge, proposal, at)
    else:
        model = model_of(knowledge.study, history.situation, history.cells())
        entry = SearchEnded(at=at, situation=history.situation, best=strategy.recommend(history))
    return [ModelFitted(at=at, model=model), entry] if model and model != knowledge.tuning.model else [entry]


def _start(knowledge: Knowledge, proposal: Proposal, at: Stamp, recheck: bool = False) -> TrialStarted:
    study, trial = knowledge.study, len(knowledge.trials) + 1
    if proposal.phase == "confirmation":
        steps = confirmation_steps(study, trial)
    else:
        # With too little control beside it, a guardrail or a cap on harm must first see the baseline.
        unseen = (
            not study.rollout.control_keeps_pace and knowledge.tuning.control.count < study.sampling.of_the_baseline
        )
        steps = search_steps(
            study, measure_baseline=unseen and bool(study.guardrails or knowledge.run.harm is not None)
        )
    return TrialStarted(
        at=at,
        trial=trial,
        situation=knowledge.situation,
        configuration=proposal.configuration,
        baseline=knowledge.baseline,
        phase=proposal.phase,
        stage=proposal.stage,
        recheck=recheck,
        steps=tuple(steps),
        levels=tuple(look_level(guardrail, sum(step.candidate for step in steps)) for guardrail in study.guardrails),
    )


def _why_no_best(tuning: Tuning) -> str:
    if not tuning.ended:
        return "The search found nothing to try."
    statuses = Counter(ended.status for _, ended in tuning.ended)
    tally = ", ".join(f"{count} {status}" for status, count in statuses.items())
    reasons = [ended.reason for _, ended in tuning.ended if ended.reason]
    return f"Of {counted(len(tuning.ended), 'trial')}, none can win ({tally}). The last reason: {reasons[-1]}."
