"""Execute: when a trial moves to its next share, and when and how it ends."""

from __future__ import annotations

from dataclasses import replace

from adaptor.events import Shortage
from adaptor.loop.checks import COMPLETED, Ending
from adaptor.loop.data_quality import mixed_situations, single_readings
from adaptor.loop.journal import ArmRecord, Entry, Stamp, StepStarted, TrialEnded
from adaptor.loop.tags import ARMS, CANDIDATE, CONTROL
from adaptor.loop.tally import Tally
from adaptor.loop.worse import CLEARLY_WORSE
from adaptor.reasons import Reason
from adaptor.stats.comparison import contrast
from adaptor.stats.verdict import Objection
from adaptor.words import counted


def after_events(tally: Tally, at: Stamp) -> list[Entry]:
    if tally.alarm:
        return [ended(tally, tally.alarm.ending(), at)]
    for arm in (CANDIDATE, CONTROL):
        if tally.losses[arm].events_to_too_many <= 0:
            reason = f"of the {ARMS[arm]}, {tally.losses[arm].complaint}"
            return [ended(tally, Ending("inconclusive", Reason.INVALID_EVENTS, reason, harmful=arm == CANDIDATE), at)]
    if tally.missing(tally.step, CONTROL) or tally.missing(tally.step, CANDIDATE):
        return []
    return [_next_step(tally, at)]


def after_shortage(tally: Tally, shortage: Shortage, at: Stamp) -> Entry:
    """A search makes do with the events that a recording has. A confirmation does not."""
    if tally.confirmation:
        arms = (CANDIDATE, "candidate", shortage.candidate), (CONTROL, "baseline", shortage.control)
        lacks = [
            f"{counted(tally.missing_in_all(arm) - left, 'event')} of the {name}"
            for arm, name, left in arms
            if tally.missing_in_all(arm) > left
        ]
        reason = f"the trace is missing {' and '.join(lacks)}"
        return ended(tally, Ending("inconclusive", Reason.TRACE_EXHAUSTED, reason), at)
    if not tally.missing(tally.step, CANDIDATE):
        return _next_step(tally, at)
    if tally.count(CANDIDATE):
        return ended(tally, COMPLETED, at)
    if why := tally.losses[CANDIDATE].why:
        return ended(tally, Ending("failed", Reason.CANDIDATE_FAILED, why, harmful=True), at)
    return ended(tally, Ending("inconclusive", Reason.TRACE_EXHAUSTED, "the trace has no more events of it"), at)


def ended(tally: Tally, ending: Ending, at: Stamp) -> TrialEnded:
    control, candidate = tally.record(CONTROL), tally.record(CANDIDATE)
    verdict = None
    if tally.confirmation and ending.status == "completed":
        verdict = tally.confirmation.verdict(control, candidate, _objections(tally, control, candidate))
    elif tally.confirmation and ending.code is Reason.INFERIOR:
        verdict = tally.confirmation.verdict(control, candidate, [])
        reason = f"The confirmation stopped early. {verdict.reason}"
        verdict = replace(verdict, better=False, reason=reason, code=Reason.INFERIOR)
    return TrialEnded(
        at=at,
        trial=tally.started.trial,
        status=ending.status,
        reason=ending.reason,
        harmful=ending.harmful,
        candidate=candidate,
        control=control,
        contrast=contrast(tally.by_step()),
        readings=tuple(guard.reading(final=True) for guard in tally.guards),
        stop=tally.enough.stop if tally.enough and tally.alarm is tally.enough else None,
        verdict=verdict,
        stderr=ending.stderr,
        code=ending.code,
        harm=tally.harm.so_far if control.exposed.count else None,
        varying=tally.varying,
    )


def _objections(tally: Tally, control: ArmRecord, candidate: ArmRecord) -> list[Objection | None]:
    objections: list[Objection | None] = [
        (Reason.GUARDRAIL, text) for guard in tally.guards if (text := guard.objection())
    ]
    # A recheck's candidate is the former baseline, and going back to that needs no further assurance.
    if tally.started.recheck:
        return objections
    mixed = (Reason.MIXED_SITUATIONS, mixed_situations(tally.varying)) if tally.varying else None
    return [*objections, mixed, single_readings(tally.searched, (control.plain, candidate.plain))]


def _next_step(tally: Tally, at: Stamp) -> Entry:
    if tally.step + 1 == len(tally.started.steps):
        return ended(tally, COMPLETED, at)
    if tally.confirmation and tally.confirmation.is_clearly_worse(tally.step + 1):
        return ended(tally, CLEARLY_WORSE, at)
    return StepStarted(at=at, trial=tally.started.trial, step=tally.step + 1)
