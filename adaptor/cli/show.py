"""Results, models and verdicts, in plain words or as JSON."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from adaptor.cli.terminal import console, print_json, say, table, text
from adaptor.core.formatting import CANNOT_APPLY, counted, describe, in_situation, last_line, number, relative_to
from adaptor.core.reasons import Reason

if TYPE_CHECKING:
    from adaptor.queries.audit import Audit, Unchecked
    from adaptor.queries.result import Result, SituationResult, TrialResult
    from adaptor.stats.anova.model import Model
    from adaptor.stats.anova.table import Effect
    from adaptor.stats.inference.verdict import Verdict
    from adaptor.study import Study
    from adaptor.study.objective import Objective

EFFECTS_IN_A_RESULT = 5
LINES_OF_STDERR = 8
LISTED_TRIALS = 20
EFFECTS_IN_AN_ANALYSIS = 30


def show_result(
    result: Result, study: Study, as_json: bool, in_detail: bool, loaded: Study, is_delivered: bool
) -> None:
    """Prints a study's result. `in_detail` adds the trials, and the notes on the model.

    The baseline is shown as in force only if adaptor can apply it, and `is_delivered`: no trial or change is under way.
    `loaded` is the study's file as it is now, since the journal does not tell how a configuration is applied.
    """
    if as_json:
        return print_json(result)
    objective = study.objective
    events = f"{counted(result.events.accepted, 'event')} accepted, {result.events.rejected:,} rejected"
    say(f"\nStudy {result.study}: {counted(len(result.trials), 'trial')}, {events}", "bold")
    listed = _notable_trials(result, study) if in_detail else []
    for trial in listed:
        say(trial_line(trial, objective))
        stderr = (trial.stderr or "").rstrip().splitlines()[-LINES_OF_STDERR:]
        say(
            "\n    | ".join([f"    {describe(study.conditions.without_inactive(trial.configuration))}", *stderr]), "dim"
        )
    if in_detail and (more := len(result.trials) - len(listed)):
        say(f"{counted(more, 'more trial')} completed. --json lists them all.")
    _notes([*result.notes, CANNOT_APPLY] if loaded.lacks_apply else result.notes)
    for situation in [*(each for each in result.situations if each.situation != result.situation), result]:
        _situation(situation, study, in_detail, loaded.can_apply and is_delivered)
    ended = [trial for trial in result.trials if trial.code is not Reason.PENDING]
    if result.harm.cost is not None and any(trial.samples for trial in ended):
        from adaptor.queries.harm_text import harm_text

        trials = "the trials" if ended == result.trials else "the finished trials"
        say(harm_text(result.harm, objective.sign, trials, bool(study.search_events)))
    for total in result.guardrail_totals:
        say(str(total))
    return None


def _notable_trials(result: Result, study: Study) -> list[TrialResult]:
    """Of a search's many small trials: the first ones, those of its best, and those that are not routine."""
    best = [each.best for each in result.situations]
    return [
        trial
        for place, trial in enumerate(result.trials)
        if place < LISTED_TRIALS
        or not study.allocates_events
        or trial.configuration in best
        or trial.by_hand
        or trial.simplifies
        or trial.status != "completed"
        or trial.phase == "confirmation"
    ]


def trial_line(trial: TrialResult, objective: Objective) -> str:
    from adaptor.queries.objective_text import value_text
    from adaptor.queries.trial_text import beside_text, varied_text

    stage = f", varying {varied_text(trial.stage)}" if trial.stage else ""
    if trial.simplifies:
        stage = f", the smallest change: a simpler form of trial {trial.simplifies}"
    stage += f", {beside_text(trial.beside)}" if trial.beside else ""
    measured = f"{value_text(objective, trial.mean)} over {counted(trial.samples, 'event')}" if trial.samples else ""
    if trial.mean is not None and trial.control_mean is not None:
        measured += f", {relative_to(trial.mean, trial.control_mean, 'the control')}"
    recorded = [f"{item} {number(value)}" for item, value in trial.recorded.items()]
    measured += f"; recorded: {', '.join(recorded)}" if recorded and measured else ""
    unscored = f"{trial.unscored:,} more could not be scored" if trial.unscored and trial.samples else ""
    stop = [f"stopped by the adaptive rule's branch '{trial.stop.branch}'", *trial.stop.warnings] if trial.stop else []
    outcome = "; ".join(part for part in (measured, unscored, trial.reason, *stop) if part)
    outcome += f" ({last_line(trial.stderr)})" if trial.stderr and last_line(trial.stderr) not in outcome else ""
    state = "is open" if trial.code is Reason.PENDING else f"{trial.status}: {outcome}"
    origin = ", proposed by a person" if trial.by_hand else ""
    return f"Trial {trial.number} ({trial.phase}{stage}{origin}){in_situation(trial.situation)} {state}"


def show_models(models: Sequence[Model], notes: Sequence[str], as_json: bool) -> None:
    if as_json:
        return print_json({"models": models, "notes": notes})
    _notes(notes)
    for model in models:
        where = f"Situation {describe(model.situation)}: " if model.situation else ""
        say(f"\n{where}{counted(model.events, 'row')}", "bold")
        _model(model, EFFECTS_IN_AN_ANALYSIS, in_detail=True)
        say(f"Default values: {describe(model.defaults) or 'none'}")
    return None


def show_verdict(verdict: Verdict, objective: Objective, alpha: float, as_json: bool) -> None:
    if as_json:
        print_json(verdict)
    else:
        _verdict(verdict, objective, alpha, _comparison_headline(verdict))


def _comparison_headline(verdict: Verdict) -> str:
    if verdict.better:
        return "Better."
    return "Not safe to adopt." if verdict.code is Reason.GUARDRAIL else "Not shown to be better."


def show_audit(audit: Audit, as_json: bool) -> None:
    if as_json:
        print_json(audit)
        return
    if unchecked := audit.unchecked:
        say(
            f"Not checked: the journal up to event {unchecked.events:,}, with {_decisions(unchecked)}. "
            f"Retention (store.keep_days) has deleted the first {counted(unchecked.deleted_events, 'event')}, "
            "and a trial can be checked only from its start."
        )
    if not audit.ok:
        say(f"Mismatch: {audit.mismatch}\nBefore it, these agreed: {_decisions(audit)}.")
    elif unchecked and not audit.events:
        say("No event is left to check.")
    else:
        subject = "The rest of the journal" if unchecked else "The journal"
        say(f"{subject} agrees with its {counted(audit.events, 'event')}: {_decisions(audit)}.")
    _notes(audit.notes)


def _decisions(part: Audit | Unchecked) -> str:
    counts = {"trial": part.trials, "abort": part.aborts, "verdict": part.verdicts, "promotion": part.promotions}
    return ", ".join(counted(count, noun) for noun, count in counts.items())


def _notes(notes: Iterable[str], style: str = "") -> None:
    for note in notes:
        say(f"Note: {note}", style)


def _situation(result: SituationResult, study: Study, in_detail: bool, in_force: bool) -> None:
    from adaptor.queries.model_text import changes_text
    from adaptor.queries.result_views import marked_inactive

    say("")
    if result.situation:
        say(f"Situation {describe(result.situation)}", "bold")
    if result.model and result.model.effects:
        _what_matters(result.model, study.objective, in_detail)
        say("")
    baseline = marked_inactive(result.configuration, result.inactive)
    best = marked_inactive(result.best or {}, result.best_inactive)
    rows = [(name, value, *([best[name]] if best else [])) for name, value in baseline.items()]
    heading = "in force" if in_force else "new baseline" if result.promoted else "baseline"
    console().print(table(["parameter", heading, *(["search's best"] if best else [])], rows))
    say("")
    stays = "The baseline stays for now." if result.verdict.code is Reason.PENDING else "Verdict: the baseline stays."
    _verdict(result.verdict, study.objective, study.promotion.alpha, "Verdict: promoted." if result.promoted else stays)
    if result.promoted:
        say(changes_text(study.baseline, study.conditions.without_inactive(result.configuration)))


def _what_matters(model: Model, objective: Objective, in_detail: bool) -> None:
    from adaptor.queries.model_text import CHANGE_HEADINGS, change_rows, findings

    if model.has_effect_sizes or not model.attribution:
        _model(model, EFFECTS_IN_A_RESULT, in_detail)
    else:
        _notes(model.notes if in_detail else model.notes[: bool(model.borrowed)], "dim")
    for sentence in findings(model, objective):
        say(sentence)
    if rows := change_rows(model, objective):
        console().print(table(CHANGE_HEADINGS, rows))


def _model(model: Model, limit: int, in_detail: bool) -> None:
    shown = model.effects[:limit]
    rows = [
        (
            " x ".join(e.factors),
            e.df,
            number(e.F),
            _p_value(e.p),
            number(e.omega_squared, ".3f"),
            _p_value(e.adjusted_p),
        )
        for e in shown
    ]
    console().print(table(["effect", "df", "F", "p", "omega squared", "Holm's p"], rows))
    if len(model.effects) > limit:
        say(f"and {counted(len(model.effects) - limit, 'weaker effect')}; --json lists them all")
    aliases = [_aliases(effect) for effect in shown if effect.aliases]
    _notes((*aliases, *model.notes) if in_detail else model.notes[: bool(model.borrowed)], "dim")


def _p_value(p: float | None) -> str:
    return "< 1e-300" if p == 0 else number(p, ".2g")


def _aliases(effect: Effect) -> str:
    more = f", or {len(effect.aliases) - 3} more" if len(effect.aliases) > 3 else ""
    named = ", or ".join(map(_effect_name, effect.aliases[:3]))
    return f"These data cannot tell {_effect_name(effect.factors)} from {named}{more}."


def _effect_name(factors: Sequence[str]) -> str:
    *first, last = factors
    return f"the joint effect of {', '.join(first)} and {last}" if first else f"the effect of {last}"


def _verdict(verdict: Verdict, objective: Objective, alpha: float, headline: str) -> None:
    from adaptor.queries.objective_text import arms_text, interval_text, method_text

    console().print(text(headline, "bold green" if verdict.better else "bold"), text(verdict.reason), soft_wrap=True)
    lines = interval_text(objective, alpha, verdict), arms_text(objective, verdict), method_text(objective, verdict)
    for line in filter(None, lines):
        say(line)
    for warning in verdict.warnings:
        say(f"Warning: {warning}", "yellow")
