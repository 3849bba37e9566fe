"""What a study has come to, read from its journal."""

from __future__ import annotations

import math

from pydantic import BaseModel, ConfigDict

from adaptor.directive import Configuration, Situation
from adaptor.loop.data_quality import repeated_readings, zeros_advice
from adaptor.loop.knowledge import Knowledge
from adaptor.loop.tuning import Trial, Tuning
from adaptor.reasons import Reason
from adaptor.search.base import Phase, Status
from adaptor.stats.model import Model
from adaptor.stats.stopping import Stop
from adaptor.stats.verdict import Verdict
from adaptor.study.situations import key_of
from adaptor.words import RESEND, counted


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class TrialResult(_Frozen):
    number: int
    situation: Situation
    configuration: Configuration
    phase: Phase
    stage: list[str]
    status: Status
    reason: str | None = None
    code: Reason = Reason.PENDING
    """`reason` for programs."""
    samples: int = 0
    mean: float | None = None
    """On the metric's own scale."""
    unscored: int = 0
    control_samples: int = 0
    control_mean: float | None = None
    guardrails: dict[str, float] = {}
    """The candidate's rate or mean for each guardrail."""
    stop: Stop | None = None
    """With adaptive samples, the branch of the rule that stopped it."""
    by_hand: bool = False
    """A person proposed it."""
    stderr: str | None = None
    """The end of what its program wrote there, if it failed."""


class SituationResult(_Frozen):
    situation: Situation
    configuration: Configuration
    best: Configuration | None
    promoted: bool
    verdict: Verdict
    model: Model | None


class EventCounts(_Frozen):
    accepted: int
    rejected: int


class Harm(_Frozen):
    """On the metric's own scale."""

    cost: float | None
    """What the candidates cost beyond the baseline, summed over their events. None if that was never measured."""
    gain: float | None
    """For each event from now on, by the promotion."""
    repaid_after: int | None
    """Events."""


class Result(SituationResult):
    """Its own fields speak of the situation that the system was in last, and `situations` of each one."""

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


def result_of(knowledge: Knowledge, later: tuple[int, int] = (0, 0)) -> Result:
    """`later` counts the events, and the rejected ones, that were stored after the last entry."""
    unfinished = _why_unfinished(knowledge)
    tunings = knowledge.tunings
    trials = sorted((trial for tuning in tunings for trial in tuning.trials), key=lambda t: t.started.trial)
    end, concluded = knowledge.run_end, any(tuning.verdict for tuning in tunings)
    rejected = knowledge.stamp.rejected + later[1]
    return Result(
        **dict(_situation(knowledge, knowledge.situation, unfinished)),
        study=knowledge.study.name,
        finished=knowledge.tuning.verdict is not None,
        trials=[trial_result(trial) for trial in trials],
        situations=[
            _situation(knowledge, each, unfinished)
            for each in {key_of(t.situation): t.situation for t in tunings}.values()
        ],
        failure=f"The run stopped, since {end.reason.rstrip('.')}."
        if end and end.code is Reason.BASELINE_FAILED
        else None,
        harm=_harm(knowledge),
        rollbacks=len(knowledge.rollbacks),
        events=EventCounts(accepted=knowledge.stamp.position + later[0] - rejected, rejected=rejected),
        notes=[
            *knowledge.notes,
            *([f"The system may lack its baseline: {knowledge.undelivered} {RESEND}"] if knowledge.undelivered else []),
            *([f"The last run ended: {end.reason}."] if concluded and end and end.code is not Reason.COMPLETED else []),
            *(note for tuning in tunings for note in _over_limit(knowledge, tuning)),
            *_data_quality(knowledge),
        ],
    )


def trial_result(trial: Trial) -> TrialResult:
    started, ended = trial.started, trial.ended
    begun = TrialResult(
        number=started.trial,
        situation=started.situation,
        configuration=started.configuration,
        phase=started.phase,
        stage=list(started.stage),
        status="inconclusive",
        reason="it has not ended yet",
        by_hand=started.by_hand,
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
    }
    return begun.model_copy(update=measured)


def _situation(knowledge: Knowledge, situation: Situation, unfinished: str) -> SituationResult:
    tunings = [tuning for tuning in knowledge.tunings if tuning.situation == situation] or [Tuning(situation)]
    # The search that put the baseline in force says most about it; else the last that has a verdict.
    told = max(reversed(tunings), key=lambda tuning: (tuning.promoted, tuning.verdict is not None))
    if asked := tunings[-1].awaiting:
        unfinished = f"{asked.verdict.reason} It waits for approval."
        told = tunings[-1]
    # The last search, and what people have proposed since, have one best between them.
    searches = tunings[max((place for place, each in enumerate(tunings) if not each.by_hand), default=0) :]
    found, sign = told, knowledge.study.objective.sign
    if told.by_hand and not told.promoted:
        found = min(searches, key=lambda each: sign * best.mean if (best := each.best_summary).count else math.inf)
    return SituationResult(
        situation=situation,
        configuration=knowledge.baselines_in(situation)[-1],
        best=found.search.best if found.search else None,
        promoted=told.promoted,
        verdict=told.verdict or Verdict(False, unfinished),
        model=searches[0].model if told.by_hand else told.model,
    )


def _harm(knowledge: Knowledge) -> Harm:
    sign = knowledge.study.objective.sign
    cost = None if any(tuning.harm(sign) is None for tuning in knowledge.tunings) else knowledge.harm
    standing = [t.verdict for t in knowledge.tunings if t.promoted and t.situation == knowledge.situation]
    gains = [sign * (verdict.means[0] - verdict.means[1]) for verdict in standing if verdict and verdict.means]
    gain = sum(gains) if gains else None
    return Harm(
        cost=cost, gain=gain, repaid_after=math.ceil(cost / gain) if cost is not None and gain and gain > 0 else None
    )


def _why_unfinished(knowledge: Knowledge) -> str:
    if knowledge.paused:
        return "There is no verdict yet: an operator has paused the study."
    if knowledge.run_end is None:
        waits = f" It is on hold: {knowledge.held.rstrip('.')}." if knowledge.held else ""
        return f"There is no verdict yet.{waits}"
    if knowledge.tuning.verdict:
        return "There is no verdict yet: the system left this situation."
    remedies = {Reason.HARM_LIMIT: "Raise it to go on.", Reason.BASELINE_FAILED: "Fix that, and run it again."}
    advice = remedies.get(knowledge.run_end.code, "Run it again to resume.")
    return f"The run ended before a verdict: {knowledge.run_end.reason.rstrip('.')}. {advice}"


def _data_quality(knowledge: Knowledge) -> list[str]:
    study, tunings = knowledge.study, knowledge.tunings
    notes = [note for tuning in tunings if (note := repeated_readings(study, tuning))][-1:]
    if zeros := sum(tuning.zeros for tuning in tunings):
        metric = study.objective.metric
        notes.append(f"{metric} was 0 or less in {counted(zeros, 'event')} of the trials. {zeros_advice(metric)}")
    return notes


def _over_limit(knowledge: Knowledge, tuning: Tuning) -> list[str]:
    notes, best = [], tuning.search and tuning.search.best
    of_best = [
        reading for started, ended in tuning.ended if started.configuration == best for reading in ended.readings
    ]
    broken = [] if tuning.confirmation else [each.label for each in of_best if each.candidate.mean > each.limit]
    for label in dict.fromkeys(broken):
        notes.append(f"The search's best measured over the limit of its {label}, though it was not aborted for that.")
    for index, guardrail in enumerate(knowledge.study.guardrails):
        readings = [ended.readings[index].baseline for _, ended in tuning.ended]
        over = [reading for reading in readings if reading.count > 1 and reading.mean > guardrail.limit]
        if over:
            measured = sum(over[1:], over[0]).mean
            extent = "" if len(over) == len(readings) else f" in {len(over)} of {len(readings)} trials"
            notes.append(
                f"The baseline itself was over the limit{extent}: its {guardrail.label} was "
                f"{guardrail.show(measured)}, against {guardrail.show(guardrail.limit)}. "
                f"Candidates were held to the baseline's {guardrail.statistic} instead."
            )
    return notes
