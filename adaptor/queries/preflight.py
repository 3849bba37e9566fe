"""`adaptor check`: finds a study's mistakes and estimates its cost, without changing the system or the store."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from adaptor.core.events import SECONDS_FIELD, Events
from adaptor.core.formatting import counted, duration
from adaptor.errors import InputError
from adaptor.loop.analyze.data_quality import mixed_situations, zeros_advice
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.monitor.idle_guardrails import IdleGuardrails
from adaptor.loop.monitor.parser import PLAIN, UNKNOWN, EventParser, ParsedEvents
from adaptor.loop.monitor.situation_mix import SituationMix
from adaptor.loop.plan.rounds import needs_round
from adaptor.queries.cost_estimate import estimate_cost, event_findings, timing_findings
from adaptor.queries.prior_knowledge import gather_knowledge
from adaptor.queries.sample_goals import MIN_EVENTS_FOR_SPREAD, goal_findings, spread_of
from adaptor.search.registry import strategy_for
from adaptor.stats.inference.group_sequential import INFLATION
from adaptor.stats.repeats import REMEDY, count_repeats
from adaptor.stats.summary import Summary
from adaptor.stores import open_store
from adaptor.stores.base import Store
from adaptor.stores.journal import read_journal
from adaptor.study import Study
from adaptor.study.goals import events_needed
from adaptor.targets import open_target
from adaptor.targets.base import ProbeResult
from adaptor.targets.clock import with_seconds

POWER = 0.8
STORED_SAMPLE = 5000
MIXED_SITUATION_SHARE = 0.05
"""A sample is reported as mixing situations if this share of it is outside the commonest one."""


@dataclass(frozen=True, slots=True)
class PreflightReport:
    """Estimates for one situation, if no trial ends early. An estimate is None where there are no data for it."""

    study: str
    trials: int
    events: int
    seconds: float | None
    spread: float | None
    """An event's standard deviation, on the tested scale. For a percentile or a formula it is the delta method's."""
    detectable_effect: float | None
    """The smallest improvement that the confirmation detects with 80% power."""
    samples_for_min_effect: int | None
    """The `promotion.samples` that would detect `min_effect` with 80% power."""
    findings: list[str]
    switches: int | None = None
    """The most times that the whole system changes its configuration. None where the traffic is split."""
    failure: str | None = None
    """Why a run could learn nothing from the system as it is now. `adaptor check` then exits with 1."""


def preflight_check(study: Study, rate: float | None = None) -> PreflightReport:
    """`rate` is the events per second, in place of the rate that the target reports."""
    if rate is not None and not 0 < rate < math.inf:
        raise InputError("--rate should be a number of events per second above 0.")
    probe, recorded = ProbeResult(["It has no [target], so it runs from Python: adaptor.run(study, system=...)."]), None
    if study.source_table:
        with closing(open_target(study)) as target:
            spaces = target.source.recorded_spaces
            probe, recorded = target.probe(study.baseline), spaces[0].configurations if spaces else None
    with closing(open_store(study, create=False)) as store:
        state = read_journal(store, study.name)
        progress = _progress(study, state, state.entries > 0 and store.is_claimed(study.name))
        cells, notes = gather_knowledge(study, store)
        stored = Events() if probe.events else _latest_stored(store, study.name)
    rate, parser = rate or probe.rate, EventParser(study)
    is_untimed = any(SECONDS_FIELD not in record for record in probe.events.decoded.records)
    if is_paced := study.reads_seconds and is_untimed and not recorded:
        # A run times the events. These were made before it, so only their average pace is known.
        probe = replace(probe, events=with_seconds(probe.events, [1 / (rate or 1)] * len(probe.events)))
    sample, current = probe.varied or probe.events or stored, parser.read(probe.events or stored)
    findings = [
        f"The study '{study.name}' is valid.",
        *probe.findings,
        f"The store answers, and the study {progress}.",
    ]
    if cells:
        findings += [f"Its knowledge holds {counted(len(cells), 'measured configuration')}.", *notes]
    findings += _sample_warnings(study, sample, probe.in_time_order)
    findings += goal_findings(study, current[:0] if is_paced and not rate else current)
    spread = spread_of(study, current) if probe.events and not is_paced else None
    fewest = 0 if study.objective.is_mean else events_needed(study, study.statistic)
    spread = spread or _pooled_spread(each.summary for each in (*state.cells(), *cells) if each.summary.count >= fewest)
    cost = estimate_cost(study, strategy_for(study, recorded).budget, rate)
    trials = cost.trials
    findings += event_findings(study, cost, rate)
    confirmation = " and the confirmation" if study.promotion.enabled else ""
    if not study.search.is_deadline_only:
        findings.append(
            f"{'At most ' * study.allocates_events}{counted(trials, 'trial')}{confirmation} take up to {cost}."
        )
    findings += timing_findings(study, cost, rate)
    if study.search.deadline:
        findings.append(_deadline(study.search.deadline))
    findings += study.cautions
    # Stored events do not count here, since the system may have been corrected after it sent them.
    failure = _why_none_is_scored(parser.read(probe.varied or Events()), current) if probe.events else None
    estimates = trials, cost.events, cost.seconds, spread, None, None
    report = PreflightReport(study.name, *estimates, findings, cost.switches, failure)
    if study.promotion.enabled and spread is None and not study.objective.is_mean:
        findings.append(_why_no_power(study, int(current.valid.sum()) if probe.events else 0, is_paced))
        return report
    return _with_power(report, study, rate) if study.promotion.enabled else report


def _why_none_is_scored(varied: ParsedEvents, current: ParsedEvents) -> str | None:
    if varied.valid.any() or current.valid.any():
        return None
    reason = Counter(current.rejections).most_common(1)[0][0]
    return f"No sampled event can be scored, so a run would learn nothing. The commonest reason: {reason}."


def _why_no_power(study: Study, sampled: int, is_paced: bool) -> str:
    needed = max(events_needed(study, study.statistic), MIN_EVENTS_FOR_SPREAD)
    start = f"The gain in {study.objective.subject} that the confirmation can find is not known yet"
    if is_paced:
        return f"{start}, since only a run times the events."
    if sampled < needed:
        return f"{start}: that takes a sample of {needed:,} events, and this check has {sampled:,}."
    return f"{start}: the sample does not show how much it varies."


def _with_power(report: PreflightReport, study: Study, rate: float | None) -> PreflightReport:
    from statsmodels.stats.power import normal_sample_size_one_tail

    # The events an arm that detect a gain of one standard deviation. The number grows with 1 / gain^2.
    unit = float(normal_sample_size_one_tail(1.0, POWER, study.promotion.alpha, std_null=math.sqrt(2)))
    spread, samples = report.spread, study.max_confirmation_samples
    unit *= INFLATION if study.confirms_sequentially else 1
    arms = f"{'up to ' * study.confirms_sequentially}{samples:,} events an arm"
    finds = f"With {arms}, the confirmation finds a gain of"
    if spread is None:
        report.findings.append(
            f"How small a gain the confirmation can find depends on how much {study.objective.label} varies between "
            "events, and there are none yet to show that. For example, if it typically varies by 10% (one standard "
            f"deviation), then {arms} find a gain of {10 * math.sqrt(unit / samples):.2g}% in {POWER:.0%} of studies."
        )
        return report
    detectable = spread * math.sqrt(unit / samples)
    size = f"{-math.expm1(-detectable):.1%}" if study.objective.transform == "log" else f"{detectable:.3g}"
    fewest = events_needed(study, study.statistic)
    if study.objective.is_mean:
        report.findings.append(f"{finds} {size} {POWER:.0%} of the time, at a standard deviation of {spread:.3g}.")
    elif samples >= fewest:
        report.findings.append(f"{finds} about {size} in {study.objective.subject} {POWER:.0%} of the time.")
    needed = max(math.ceil(unit * (spread / study.min_effect) ** 2), fewest) if study.min_effect else None
    if needed:
        larger = study.model_copy(update={"promotion": study.promotion.model_copy(update={"samples": needed})})
        report.findings.append(
            f"To tell a gain of min_effect = {study.min_effect:g} from none as often takes promotion.samples = "
            f"{needed}; the study then takes {estimate_cost(larger, report.trials, rate)}."
        )
    return replace(report, detectable_effect=detectable if samples >= fewest else None, samples_for_min_effect=needed)


def _deadline(deadline: float | datetime) -> str:
    if not isinstance(deadline, datetime):
        return f"The search ends {duration(deadline)} after its first trial began, at the latest."
    left = deadline.timestamp() - time.time()
    return f"The search's deadline is in {duration(left)}." if left > 0 else "The search's deadline has passed."


def _progress(study: Study, state: StudyState, running: bool) -> str:
    if not state.entries:
        return "has not run there yet"
    new_round = needs_round(state, study, again=False)
    if running or new_round:
        return "is running now" if running else "will start a new search"
    return "has its verdict" if state.current_search.verdict else "will resume"


def _latest_stored(store: Store, name: str) -> Events:
    """The latest stored events, for a target that cannot be sampled without changing the system."""
    pages = list(store.events(name, max(store.count(name)[0] - STORED_SAMPLE, store.deleted(name).events)))
    bodies, tags = ([each for page in pages for each in getattr(page.events, key)] for key in ("bodies", "tags"))
    return Events(bodies, tags)


def _sample_warnings(study: Study, events: Events, in_time_order: bool) -> list[str]:
    parser, guardrails, metric = EventParser(study), IdleGuardrails(study), str(study.objective.metric)
    batch = parser.read(events)
    guardrails.add(events)
    rejections = Counter(filter(None, batch.rejections)).most_common(3)
    warnings = list(guardrails.warnings().values())
    if study.objective.logs_events and (zeros := int((batch.values[PLAIN] <= 0).sum())):
        warnings.append(f"{metric} is 0 or less in {counted(zeros, 'event')}. {zeros_advice(metric)}")
    # Count repeats within one tag, since a deterministic metric also changes only with the configuration.
    commonest = Counter(batch.tags).most_common(1)[0][0] if len(batch) else ""
    values = batch.values[PLAIN, batch.valid & np.array([tag == commonest for tag in batch.tags], dtype=np.bool_)]
    if study.objective.metric not in (None, *study.sampling.histograms) and (repeats := count_repeats(values)):
        warnings.append(f"{repeats / len(values):.0%} of the values of {metric} repeat the reading before. {REMEDY}")
    if len(known := batch.situations[batch.situations != UNKNOWN]):
        mix = SituationMix(int(np.bincount(known).argmax()), parser)
        mix.add(batch, np.ones(len(batch), dtype=np.bool_))
        if mix.varying:
            warnings.append(f"{mixed_situations(mix.varying)}.")
        elif not in_time_order and mix.share_outside >= MIXED_SITUATION_SHARE:
            # The sample has one partition after the other, which hides that their events came at the same time.
            advice = mixed_situations(mix.differing)
            warnings.append(f"The latest events are of several situations. Unless it has just changed, {advice}.")
    return [
        *(
            f"Of {counted(len(batch), 'sampled event')}, {count:,} would be rejected: {why}."
            for why, count in rejections
        ),
        *(f"Warning: {warning}" for warning in warnings),
    ]


def _pooled_spread(summaries: Iterable[Summary]) -> float | None:
    squares, df = 0.0, 0
    for summary in summaries:
        squares, df = squares + summary.squares, df + summary.count - 1
    return math.sqrt(squares / df) if df >= MIN_EVENTS_FOR_SPREAD else None
