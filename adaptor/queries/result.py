"""The result of a study, read from its journal."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pydantic import BaseModel, ConfigDict

from adaptor.core.configuration import Configuration, Situation
from adaptor.core.formatting import RESEND_ADVICE, counted, describe
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.data_quality import repeated_readings, zeros_advice
from adaptor.loop.knowledge.search_state import SearchState, Trial
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.phases import Phase
from adaptor.queries.guardrail_text import beyond, bound_name
from adaptor.queries.guardrail_totals import GuardrailTotal, guardrail_totals
from adaptor.queries.objective_text import metric_and_statistic
from adaptor.queries.related_trials import simplified_trial, trials_beside
from adaptor.queries.result_views import result_html, trials_dataframe
from adaptor.queries.status import holdback_of, holdback_text, search_events_of
from adaptor.search.base import TrialPhase, TrialStatus
from adaptor.stats.anova.model import Model
from adaptor.stats.inference.verdict import Verdict
from adaptor.stats.stopping import Stop
from adaptor.study.situations import hashable_key

if TYPE_CHECKING:
    import pandas as pd


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class TrialResult(_Frozen):
    number: int
    situation: Situation
    configuration: Configuration
    phase: TrialPhase
    stage: list[str]
    status: TrialStatus
    reason: str | None = None
    code: Reason = Reason.PENDING
    """The reason code, which a program should read instead of `reason`."""
    samples: int = 0
    mean: float | None = None
    """The objective's value on the metric's own scale: its mean, or else its percentile or its formula."""
    unscored: int = 0
    control_samples: int = 0
    control_mean: float | None = None
    guardrails: dict[str, float] = {}
    """The candidate's rate, mean or percentile for each guardrail."""
    stop: Stop | None = None
    """With adaptive samples, the branch of the rule that stopped it."""
    by_hand: bool = False
    """Whether an operator proposed the trial."""
    stderr: str | None = None
    """The end of the program's standard error, or the function's traceback, if the trial failed."""
    recorded: dict[str, float] = {}
    """The candidate's value for each item of the study's `record` that its events define."""
    control_recorded: dict[str, float] = {}
    inactive: list[str] = []
    """The conditional parameters that have no effect in `configuration`."""
    beside: list[int] = []
    """The other trials of its group, which ran at the same time and against the same control."""
    simplifies: int | None = None
    """If it tries the smallest change: the earlier trial whose changes it takes back in part, or rounds."""


class SituationResult(_Frozen):
    situation: Situation
    configuration: Configuration
    best: Configuration | None
    promoted: bool
    verdict: Verdict
    model: Model | None
    inactive: list[str] = []
    """The conditional parameters that have no effect in `configuration`."""
    best_inactive: list[str] = []


class EventCounts(_Frozen):
    accepted: int
    rejected: int


class Harm(_Frozen):
    """On the metric's own scale."""

    cost: float | None
    """What the candidates cost beyond the baseline, summed over their events. None if that was never measured."""
    gain: float | None
    """What the promotion gains on each event from now on."""
    repaid_after: int | None
    """The number of events after which the gain has repaid the cost."""
    metric: str = ""
    relative: float | None = None
    """`cost` as a fraction of what the baseline would have cost on the same events."""
    statistic: str = "mean"
    """What is taken of `metric`: "mean", a percentile such as "p99", or "formula" if `metric` is a formula."""
    lacks_control: bool = False
    """Whether some trials had no control, and were compared with the baseline as it was measured at other times."""


class Result(SituationResult):
    """The top-level fields describe the situation that the system was in last. `situations` describes each one."""

    study: str
    finished: bool
    trials: list[TrialResult]
    situations: list[SituationResult]
    events: EventCounts
    harm: Harm
    rollbacks: int
    notes: list[str]
    failure: str | None = None
    """Why the last run could not go on, if the baseline itself failed. `adaptor run` then exits with status 1."""
    objective: str = ""
    """What a trial's `mean` is the value of: a metric's name for its mean, "latency p99", or a formula."""
    holdback: float = 0.0
    """The share of the traffic that keeps the former baseline while `configuration` is watched."""
    guardrail_totals: list[GuardrailTotal] = []
    """Each guardrail on a rate, over all the ended trials of the searches. A confirmation is not included."""

    def to_dataframe(self) -> pd.DataFrame:
        """Returns a row for each trial. Parameters, situation variables, guardrails and `record` have columns."""
        return trials_dataframe(self.model_dump())

    def _repr_html_(self) -> str:
        return result_html(self.model_dump())


def result_of(state: StudyState, later: tuple[int, int] = (0, 0)) -> Result:
    """`later` counts the events, and the rejected ones, that were stored after the last entry."""
    unfinished = _why_unfinished(state)
    searches = state.searches
    trials = sorted((trial for search in searches for trial in search.trials), key=lambda t: t.started.trial)
    end, concluded = state.run_end, any(search.verdict for search in searches)
    rejected, holdback = state.stamp.rejected + later[1], holdback_of(state)
    return Result(
        **dict(_situation(state, state.situation, unfinished)),
        study=state.study.name,
        finished=state.current_search.verdict is not None,
        trials=[trial_result(state, trial) for trial in trials],
        situations=[
            _situation(state, each, unfinished)
            for each in {hashable_key(t.situation): t.situation for t in searches}.values()
        ],
        failure=f"The run stopped, since {end.reason.rstrip('.')}."
        if end and end.code is Reason.BASELINE_FAILED
        else None,
        objective=state.study.objective.label,
        holdback=holdback,
        harm=_harm(state),
        guardrail_totals=guardrail_totals(state),
        rollbacks=len(state.rollbacks),
        events=EventCounts(accepted=state.stamp.position + later[0] - rejected, rejected=rejected),
        notes=[
            *([f"While the promotion is watched, {holdback_text(holdback)}."] if holdback else []),
            *state.notes,
            *([f"The system may lack its baseline: {state.undelivered} {RESEND_ADVICE}"] if state.undelivered else []),
            *([f"The last run ended: {end.reason}."] if concluded and end and end.code is not Reason.COMPLETED else []),
            *(note for search in searches for note in _over_limit(state, search)),
            *_data_quality(state),
        ],
    )


def trial_result(state: StudyState, trial: Trial) -> TrialResult:
    study, started, ended = state.study, trial.started, trial.ended
    begun = TrialResult(
        number=started.trial,
        situation=started.situation,
        configuration=started.configuration,
        phase=started.phase,
        stage=list(started.stage),
        status="inconclusive",
        reason="it has not ended yet",
        by_hand=started.by_hand,
        inactive=study.conditions.inactive(started.configuration),
        beside=trials_beside(state, started),
        simplifies=simplified_trial(state, started),
    )
    if ended is None:
        return begun
    candidate, control = ended.candidate.plain, ended.control.plain
    measured = {
        "status": ended.status,
        "reason": ended.reason,
        "code": ended.code,
        "samples": candidate.count,
        "mean": candidate.mean if candidate.count else None,
        "stop": ended.stop,
        "stderr": ended.stderr,
        "unscored": ended.candidate.unscored,
        "control_samples": control.count,
        "control_mean": control.mean if control.count else None,
        "guardrails": {each.label: each.candidate.mean for each in ended.readings if each.candidate.count},
        "recorded": ended.candidate.recorded,
        "control_recorded": ended.control.recorded,
    }
    return begun.model_copy(update=measured)


def _situation(state: StudyState, situation: Situation, unfinished: str) -> SituationResult:
    searches = [search for search in state.searches if search.situation == situation] or [SearchState(situation)]
    # The search that promoted the baseline in force is reported, or else the last one that has a verdict.
    reported = max(reversed(searches), key=lambda search: (search.promoted, search.verdict is not None))
    if asked := searches[-1].awaiting:
        unfinished = f"{asked.verdict.reason} It waits for approval."
        reported = searches[-1]
    # The best is chosen among the last search and the operators' proposals since.
    latest = searches[max((place for place, each in enumerate(searches) if not each.by_hand), default=0) :]
    found, sign = reported, state.study.objective.sign
    if reported.by_hand and not reported.promoted:
        found = min(latest, key=lambda each: sign * best.mean if (best := each.best_summary).count else math.inf)
    baseline, conditions = state.baselines_in(situation)[-1], state.study.conditions
    return SituationResult(
        situation=situation,
        configuration=baseline,
        inactive=conditions.inactive(baseline),
        best_inactive=conditions.inactive(found.best) if found.best else [],
        best=found.best,
        promoted=reported.promoted,
        verdict=reported.verdict or Verdict(False, unfinished),
        model=latest[0].model if reported.by_hand else reported.model,
    )


def _harm(state: StudyState) -> Harm:
    sign = state.study.objective.sign
    cost = None if any(search.harm(sign) is None for search in state.searches) else state.harm
    status = [t.verdict for t in state.searches if t.promoted and t.situation == state.situation]
    gains = [sign * (verdict.means[0] - verdict.means[1]) for verdict in status if verdict and verdict.means]
    gain = sum(gains) if gains else None
    repaid_after = math.ceil(cost / gain) if cost is not None and gain and gain > 0 else None
    at_baseline = sum(abs(search.plain_control.mean) * search.exposed_events for search in state.searches)
    relative = cost / at_baseline if cost is not None and at_baseline else None
    metric, statistic = metric_and_statistic(state.study.objective)
    return Harm(
        cost=cost,
        gain=gain,
        repaid_after=repaid_after,
        metric=metric,
        relative=relative,
        statistic=statistic,
        lacks_control=_lacks_control(state),
    )


def _lacks_control(state: StudyState) -> bool:
    """Whether a search gave a candidate the whole system, without turns of the baseline. A replay cannot drift."""
    measured = (start for search in state.searches for start, end in search.ended if end.candidate.plain.count)
    tried = (each for each in measured if each.phase != "confirmation" and each.configuration != each.baseline)
    return not (state.study.rollout.blocks or state.round.offers) and any(each.steps[-1].share == 1 for each in tried)


def _why_unfinished(state: StudyState) -> str:
    if state.paused:
        return "There is no verdict yet: an operator has paused the study."
    if state.run_end is None:
        waits = f" It is on hold: {state.held.rstrip('.')}." if state.held else ""
        events = search_events_of(state) if state.current_search.phase is Phase.SEARCH else None
        return f"There is no verdict yet{f', with {events} in the search' if events else ''}.{waits}"
    if state.current_search.verdict:
        return "There is no verdict yet: the system left this situation."
    remedies = {Reason.HARM_LIMIT: "Raise it to go on.", Reason.BASELINE_FAILED: "Fix that, and run it again."}
    advice = remedies.get(state.run_end.code, "Run it again to resume.")
    return f"The run ended before a verdict: {state.run_end.reason.rstrip('.')}. {advice}"


def _data_quality(state: StudyState) -> list[str]:
    study, searches = state.study, state.searches
    notes = [note for search in searches if (note := repeated_readings(study, search))][-1:]
    if zeros := sum(search.zeros for search in searches):
        metric = study.objective.label
        notes.append(f"{metric} was 0 or less in {counted(zeros, 'event')} of the trials. {zeros_advice(metric)}")
    measured = [ended.candidate for search in searches for _, ended in search.ended if ended.candidate.plain.count]
    for item in study.record if measured else ():
        if not any(item in arm.recorded for arm in measured):
            notes.append(f"No trial has a value of '{item}', which the study records. Check the field's name.")
    return notes


def _over_limit(state: StudyState, search: SearchState) -> list[str]:
    ruled_out = search.pooled.ruled_out if search.pooled else {}
    aborted = {
        hashable_key(start.configuration)
        for start, end in search.ended
        if end.status == "aborted" and end.candidate.exposed.count
    }
    notes = [
        f"The search ruled out {describe(dict(key))}: {why}." for key, why in ruled_out.items() if key not in aborted
    ]
    for index, guardrail in enumerate(state.study.guardrails):
        broken, bound = f"{beyond(guardrail)} the {bound_name(guardrail)}", guardrail.bound
        of_best = [ended.readings[index] for started, ended in search.ended if started.configuration == search.best]
        is_over = any(each.is_over_limit for each in of_best)
        if search.pooled and search.best:
            is_over &= search.pooled.is_over_limit(search.best)
        if not search.confirmation and is_over:
            notes.append(
                f"The search's best measured {broken} of its {guardrail.label}, though it was not aborted for that."
            )
        # The baseline cannot break a bound that is relative to itself.
        if bound is None:
            continue
        baselines = [ended.readings[index].baseline for _, ended in search.ended]
        # The control of a small trial is often over the limit by chance.
        baselines = [search.baseline_value(index)] if search.pooled else baselines
        if over := [each for each in baselines if each.count > 1 and guardrail.sign * (each.mean - bound) > 0]:
            measured = sum(over[1:], over[0]).mean
            extent = "" if len(over) == len(baselines) else f" in {len(over)} of {len(baselines)} trials"
            notes.append(
                f"The baseline itself was {broken}{extent}: its {guardrail.label} was "
                f"{guardrail.show(measured)}, against {guardrail.show(bound)}. "
                f"Candidates were held to the baseline's {guardrail.statistic} instead."
            )
    return list(dict.fromkeys(notes))
