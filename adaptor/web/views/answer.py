"""The answer in plain words: what is in force, how much better it is, how sure that is, and what it cost."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.formatting import CANNOT_APPLY, counted, describe, describe_change, duration
from adaptor.queries.harm_text import harm_text
from adaptor.queries.listing import deletion_notes
from adaptor.queries.objective_text import amount, interval_text
from adaptor.queries.result import Result, result_of
from adaptor.queries.status import holdback_of, status_of
from adaptor.search.base import History
from adaptor.stats.inference.verdict import Verdict
from adaptor.study import Study
from adaptor.study.objective import Objective
from adaptor.study.situations import hashable_key
from adaptor.web.read_model import ReadModel


@dataclass(frozen=True, slots=True)
class InForce:
    situation: Situation
    configuration: Configuration
    original: Configuration
    best: Configuration | None
    """The search's best configuration, if it is not the one in force."""
    best_is: str
    promoted: bool
    headline: str
    finding: str
    certainty: str
    brief: str
    """A short form of the finding, for a table of several situations."""
    warnings: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Answer:
    headline: str
    situations: list[InForce]
    cost: str
    notes: list[str]
    baseline_is: str
    """The heading of the baseline's column."""


def answer_of(read_model: ReadModel) -> Answer:
    state = read_model.state
    result, status = result_of(state), status_of(state)
    verdicts = {hashable_key(each.situation): each for each in (*result.situations, result)}
    earlier = [search.search_state.situation for search in read_model.searches.values()]
    seen = [each.situation for each in status.baselines]
    seen += [each for each in earlier if each.keys() == state.study.situation.keys()]
    situations = []
    for situation in {hashable_key(each): each for each in seen or [{}]}.values():
        reported = verdicts.get(hashable_key(situation))
        reason = reported.verdict if reported else Verdict(False, "The present search has not reached this situation.")
        situations.append(_in_force(read_model, situation, reason, reported.best if reported else None))
    promoted = sum(each.promoted for each in situations)
    if len(situations) == 1:
        headline = situations[0].headline
    else:
        waiting = f", and {len(status.awaiting)} more could be, once approved" if status.awaiting else ""
        headline = f"{_better(read_model)} in {promoted or 'none'} of {len(situations)} situations{waiting}."
    reach = [CANNOT_APPLY] if read_model.lacks_apply else []
    reach = ["This is a replay of recorded data: it changed no system."] if state.round.offers else reach
    baseline_is = "Baseline in force" if _in_force_is(read_model) == "is in force" else "Baseline"
    notes = [*reach, *result.notes, *deletion_notes(read_model.deleted)]
    return Answer(headline, situations, _cost(read_model, result), notes, baseline_is)


def _in_force_is(read_model: ReadModel) -> str | None:
    """How sure it is that the system has the baseline. None where adaptor is not known to apply it."""
    if not read_model.can_apply:
        return None
    return "should be in force" if read_model.state.undelivered or read_model.killed else "is in force"


def _better(read_model: ReadModel) -> str:
    promoted = "would be promoted" if read_model.state.round.offers else "was promoted"
    return f"A better configuration {_in_force_is(read_model) or promoted}"


def certainty(objective: Objective, alpha: float, verdict: Verdict) -> str:
    """The verdict's confidence interval and p-value, in words."""
    parts = [interval_text(objective, alpha, verdict)]
    if verdict.p is not None and verdict.p <= alpha:
        odds = (
            "less than once in a million" if verdict.p < 1e-6 else f"about once in {float(f'{1 / verdict.p:.2g}'):,.0f}"
        )
        parts.append(f"A candidate that is no better would test this well {odds} tries.")
    return " ".join(parts).strip()


def _in_force(read_model: ReadModel, situation: Situation, reported: Verdict, best: Configuration | None) -> InForce:
    state = read_model.state
    search, baselines = state.latest_in(situation), state.baselines_in(situation)
    study, verdict, finding = state.study, reported, reported.reason
    promotions = read_model.promotions_in(situation)
    original = f"the original baseline {_in_force_is(read_model) or 'stands'}"
    if asked := search.awaiting:
        verdict = asked.verdict
        headline = f"A better configuration waits for approval: {_gain(study, verdict)}."
        finding = "It won a test against the baseline on fresh events. The baseline stays until it is approved."
    elif promotions and promotions[-1].verdict:
        study, verdict = promotions[-1].study, promotions[-1].verdict
        again = " in the last promotion" if len(promotions) > 1 else ""
        holdback = holdback_of(state) if situation == state.situation else 0.0
        extent = f" for {100 * (1 - holdback):.4g}% of the traffic" if holdback else ""
        headline = f"{_better(read_model)}{extent}: {_gain(study, verdict)}{again}."
        former = f"the one promoted before it ({len(promotions)} in all)" if again else "the original baseline"
        finding = f"It won a test on fresh events against {former}."
        if verdict.means and study.objective.logs_events:
            plain = describe_change(f"The plain mean of {study.objective.label}", *verdict.means)
            finding += f" That test compared geometric means. {plain}."
    elif (undone := [each for each in state.rollbacks if each.situation == situation]) and not reported.better:
        headline = f"A promotion was rolled back{'' if read_model.can_apply else ' in the journal'}: {original}."
        # The undone promotion's figures are omitted: they would read as a claim about the baseline in force.
        verdict, finding = Verdict(False, ""), f"{describe(undone[-1].undone)} was undone: {undone[-1].reason}."
    elif search.verdict and best and not study.promotion.enabled:
        headline = "The search has found its best. Promotion is switched off, so the baseline stays."
    elif search.verdict:
        headline = "The baseline stays: no candidate was promoted."
    else:
        headline = f"No verdict yet: {_on_trial(read_model, situation) or original}."
        if read_model.running and not (state.paused or state.held):
            finding = "The search's best replaces the baseline only by beating it in a test on fresh events."
    objective, alpha = study.objective, study.promotion.alpha
    if not search.end_entry:
        so_far = History(situation, baselines[-1], search.control, (), tuple(search.outcomes()))
        best = so_far.best_measured(state.study.objective.sign)
    return InForce(
        situation=situation,
        configuration=baselines[-1],
        original=baselines[0],
        best=best if best != baselines[-1] else None,
        best_is="Search's best" if search.end_entry else "Best so far, unconfirmed",
        promoted=bool(promotions),
        headline=headline,
        finding=finding,
        certainty=certainty(objective, alpha, verdict),
        brief=interval_text(objective, alpha, verdict) if verdict.better else finding,
        warnings=verdict.warnings,
    )


def _on_trial(read_model: ReadModel, situation: Situation) -> str | None:
    state = read_model.state
    trials = state.latest_in(situation).open_trials
    if not (trials and situation == state.situation) or state.run_end or state.paused or state.held:
        return None
    if len(trials) > 1:
        return f"{len(trials):,} trials {'may still be' if read_model.killed else 'are'} running"
    started, has = trials[0].started, "may still have" if read_model.killed else "has"
    share = started.share_at(trials[0].step)
    if not (share or read_model.killed):
        return f"trial {started.trial} is measuring the baseline, as its control"
    return f"trial {started.trial} {has} {share:.0%} of the traffic"


def _gain(study: Study, verdict: Verdict) -> str:
    """A test of logarithms compares geometric means, of which a verdict has only the ratio."""
    objective = study.objective
    if verdict.means and not objective.logs_events:
        return describe_change(objective.label, *verdict.means)
    return f"{objective.label} is {amount(objective, verdict.difference or 0)}"


def _cost(read_model: ReadModel, result: Result) -> str:
    state = read_model.state
    ends = [trial.ended for trial in state.trials if trial.ended]
    if not ends:
        return "No trial has ended yet."
    statuses = Counter(ended.status for ended in ends if ended.status != "completed")
    cut = f" ({', '.join(f'{count:,} {status}' for status, count in statuses.items())})" if statuses else ""
    served = sum(ended.candidate.plain.count + ended.candidate.unscored for ended in ends)
    span = duration(max(ended.at.time for ended in ends) - state.trials[0].started.at.time)
    spent = f"{counted(len(ends), 'trial')}{cut} gave candidates {counted(served, 'event')}, over {span}."
    if not any(ended.candidate.plain.count for ended in ends):
        return f"{spent} None of them measured anything."
    if result.harm.cost is None:
        return f"{spent} The baseline was not measured beside them, so their cost against it is not known."
    earlier = any(search.round is not state.round for search in read_model.searches.values())
    trials = "the trials since the search was last set up" if earlier else "the trials"
    caveat = " That does not count failures and broken guardrails." if statuses and not result.harm.cost else ""
    return (
        f"{spent} {harm_text(result.harm, state.study.objective.sign, trials, bool(state.study.search_events))}{caveat}"
    )
