"""Rollout transitions: when a trial moves to its next share, and when and how it ends."""

from __future__ import annotations

from dataclasses import replace

from adaptor.core.events import TraceExhausted
from adaptor.core.formatting import counted
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.checks import COMPLETED, TrialEnding
from adaptor.loop.analyze.confirmation import Confirmation
from adaptor.loop.analyze.data_quality import mixed_situations, single_readings, undefined
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge.journal import ArmRecord, Entry, Stamp, StepStarted, TrialEnded
from adaptor.loop.knowledge.tags import ARMS, CANDIDATE, CONTROL
from adaptor.stats.inference.comparison import contrast
from adaptor.stats.inference.group_sequential import is_futile, nominal_levels
from adaptor.stats.inference.verdict import Objection, Verdict
from adaptor.study.goals import events_for_tests


def after_events(statistics: TrialStatistics, at: Stamp) -> list[Entry]:
    if ending := early_ending(statistics):
        return [end_trial(statistics, ending, at)]
    if statistics.missing(statistics.step, CONTROL) or statistics.missing(statistics.step, CANDIDATE):
        return []
    return [_next_step(statistics, at)]


def early_ending(statistics: TrialStatistics) -> TrialEnding | None:
    """How the trial ends, if a check has raised an alarm or too many events could not be scored."""
    if alarm := statistics.checks.alarm:
        return alarm.ending()
    for arm in (CANDIDATE, CONTROL):
        if statistics.invalid_events[arm].events_to_limit <= 0:
            reason = f"of the {ARMS[arm]}, {statistics.invalid_events[arm].description}"
            return TrialEnding("inconclusive", Reason.INVALID_EVENTS, reason, harmful=arm == CANDIDATE)
    return None


def after_trace_exhausted(statistics: TrialStatistics, exhausted: TraceExhausted, at: Stamp) -> Entry:
    """Returns the next entry when a replay has no more events.

    A search trial can complete with fewer; a confirmation cannot.
    """
    if statistics.confirmation:
        arms = (CANDIDATE, "candidate", exhausted.candidate), (CONTROL, "baseline", exhausted.control)
        lacks = [
            f"{counted(statistics.missing_in_trial(arm) - left, 'event')} of the {name}"
            for arm, name, left in arms
            if statistics.missing_in_trial(arm) > left
        ]
        reason = f"the trace is missing {' and '.join(lacks)}"
        return end_trial(statistics, TrialEnding("inconclusive", Reason.TRACE_EXHAUSTED, reason), at)
    if not statistics.missing(statistics.step, CANDIDATE):
        return _next_step(statistics, at)
    if statistics.count(CANDIDATE):
        return end_trial(statistics, COMPLETED, at)
    if why := statistics.invalid_events[CANDIDATE].why:
        return end_trial(statistics, TrialEnding("failed", Reason.CANDIDATE_FAILED, why, harmful=True), at)
    reason = "the trace has no more events of it"
    return end_trial(statistics, TrialEnding("inconclusive", Reason.TRACE_EXHAUSTED, reason), at)


def after_last_event(statistics: TrialStatistics, at: Stamp) -> Entry:
    """Ends a trial at `search.events`. It completes with fewer events if it has reached its last step in full time."""
    started = statistics.started
    is_last = statistics.step + 1 == len(started.steps) and not statistics.wait
    if is_last and statistics.count(CANDIDATE) >= min(started.samples, events_for_tests(statistics.study)):
        return end_trial(statistics, COMPLETED, at)
    return end_trial(statistics, TrialEnding("inconclusive", Reason.SEARCH_EVENTS, "the search's events ran out"), at)


def end_trial(statistics: TrialStatistics, ending: TrialEnding, at: Stamp) -> TrialEnded:
    control, candidate = statistics.record(CONTROL), statistics.record(CANDIDATE)
    verdict, stopping = None, statistics.checks.adaptive_stopping
    if statistics.confirmation and ending.status == "completed":
        verdict = _verdict(statistics, statistics.confirmation, ending, control, candidate)
    elif ending.status == "completed" and statistics.count(CANDIDATE) and not candidate.tested.count:
        ending = TrialEnding("inconclusive", Reason.UNTESTABLE, undefined(statistics.study.objective), harmful=True)
    elif statistics.confirmation and ending.code is Reason.INFERIOR:
        verdict = statistics.confirmation.verdict(control, candidate, [], statistics.study.promotion.alpha)
        reason = f"The confirmation stopped early. {verdict.reason}"
        verdict = replace(verdict, better=False, reason=reason, code=Reason.INFERIOR)
    return TrialEnded(
        at=at,
        trial=statistics.started.trial,
        status=ending.status,
        reason=ending.reason,
        harmful=ending.harmful,
        candidate=candidate,
        control=control,
        contrast=contrast(statistics.summaries_by_step()),
        readings=tuple(check.reading(final=True) for check in statistics.guardrail_checks),
        stop=stopping.stop if stopping and statistics.checks.alarm is stopping else None,
        verdict=verdict,
        stderr=ending.stderr,
        code=ending.code,
        harm=statistics.harm.so_far if control.exposed.count else None,
        varying=statistics.varying,
    )


def _verdict(
    statistics: TrialStatistics,
    confirmation: Confirmation,
    ending: TrialEnding,
    control: ArmRecord,
    candidate: ArmRecord,
) -> Verdict:
    if ending.code is Reason.GUARDRAIL:
        return Verdict(True, f"The promotion in force breaks its guardrail: {ending.reason}.", code=Reason.GUARDRAIL)
    pairs, is_recheck = statistics.checks.pairs(), statistics.started.recheck
    looks = statistics.started.looks

    def level_of(alpha: float) -> float:
        return nominal_levels(tuple(looks.values()), alpha)[[*looks].index(statistics.step)] if looks else alpha

    findings = [each for check in statistics.guardrail_checks for each in check.evidence(pairs, is_recheck, level_of)]
    objections: list[Objection | None] = [(Reason.GUARDRAIL, each.objection) for each in findings if each.objection]
    # A recheck's candidate is the former baseline, and a return to that needs no further checks of the data.
    if not is_recheck:
        objections.append(
            (Reason.MIXED_SITUATIONS, mixed_situations(statistics.varying)) if statistics.varying else None
        )
        if statistics.is_constant(CONTROL) and statistics.is_constant(CANDIDATE):
            objections.append(single_readings(statistics.searched, (control.plain, candidate.plain)))
    verdict = confirmation.verdict(control, candidate, objections, level_of(alpha := statistics.study.promotion.alpha))
    if looks:
        look = f"This was look {[*looks].index(statistics.step) + 1} of up to {len(looks)}"
        sequential = (
            f"{look}, which is tested at {level_of(alpha):g} so that all looks together keep alpha = {alpha:g}."
        )
        verdict = replace(verdict, reason=f"{verdict.reason} {sequential}")
    warnings = (f"{text[0].upper()}{text[1:]}." for each in findings if (text := each.warning))
    return replace(verdict, warnings=(*verdict.warnings, *warnings))


def _next_step(statistics: TrialStatistics, at: Stamp) -> Entry:
    if ending := statistics.checks.after_blocks(statistics.step + 1):
        return end_trial(statistics, ending, at)
    if statistics.step + 1 == len(statistics.started.steps):
        return end_trial(statistics, COMPLETED, at)
    if statistics.step in statistics.started.looks:
        ended = end_trial(statistics, COMPLETED, at)
        if _is_decided(statistics, ended):
            return ended
    return StepStarted(at=at, trial=statistics.started.trial, step=statistics.step + 1)


def _is_decided(statistics: TrialStatistics, ended: TrialEnded) -> bool:
    """Whether a sequential confirmation ends at this look, with the verdict that `ended` has.

    A fault in the data is final, since further looks would only give it more chances to go unseen.
    """
    if not (verdict := ended.verdict) or verdict.p is None:
        return False
    if verdict.code in (Reason.NOT_BETTER, Reason.NOT_SIGNIFICANT):
        # Only a recheck that goes on can show that the promotion breaks a margin.
        waits = statistics.started.recheck and statistics.study.has_relative_guardrail
        return not waits and is_futile(
            verdict.p, statistics.started.looks[statistics.step], statistics.study.promotion.alpha
        )
    return verdict.code not in (Reason.GUARDRAIL, Reason.BELOW_MIN_EFFECT)
