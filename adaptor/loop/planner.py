"""Plan: what comes next when no trial is open."""

from __future__ import annotations

from collections import Counter

from adaptor.loop.guard import look_level
from adaptor.loop.journal import Concluded, Entry, ModelFitted, Promoted, SearchEnded, Stamp, TrialStarted
from adaptor.loop.knowledge import Knowledge, Tuning
from adaptor.loop.schedule import confirmation_steps, search_steps
from adaptor.search.base import Proposal, Strategy
from adaptor.search.modelling import model_of
from adaptor.stats.verdict import Verdict
from adaptor.words import counted


def next_entries(knowledge: Knowledge, strategy: Strategy, at: Stamp) -> list[Entry]:
    tuning = knowledge.tuning
    situation = tuning.situation
    if tuning.search is None:
        return _search(knowledge, strategy, at)
    best = tuning.search.best
    confirmation = next((ended for started, ended in tuning.ended if started.phase == "confirmation"), None)
    if confirmation:
        verdict = confirmation.verdict or Verdict(
            False, f"The confirmation ended as {confirmation.status}: {confirmation.reason}."
        )
    elif best is None:
        verdict = Verdict(False, _why_no_best(tuning))
    elif not knowledge.study.promotion.enabled:
        verdict = Verdict(False, "Promotion is switched off, so the search's best was not confirmed.")
    elif best == knowledge.baseline:
        verdict = Verdict(False, "The search's best is the baseline itself.")
    else:
        return [_start(knowledge, Proposal(best, "confirmation"), at)]
    concluded = Concluded(at=at, situation=situation, verdict=verdict)
    if verdict.better and best is not None:
        return [concluded, Promoted(at=at, situation=situation, configuration=best)]
    return [concluded]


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


def _start(knowledge: Knowledge, proposal: Proposal, at: Stamp) -> TrialStarted:
    study, trial = knowledge.study, len(knowledge.trials) + 1
    if proposal.phase == "confirmation":
        steps = confirmation_steps(study, trial)
    else:
        # With too little control beside it, a guardrail must first learn whether the baseline is over the limit.
        unseen = not study.rollout.control_keeps_pace and knowledge.tuning.control.count < study.sampling.samples
        steps = search_steps(study, measure_baseline=unseen and bool(study.guardrails))
    return TrialStarted(
        at=at,
        trial=trial,
        situation=knowledge.situation,
        configuration=proposal.configuration,
        baseline=knowledge.baseline,
        phase=proposal.phase,
        stage=proposal.stage,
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
