"""Results, models and verdicts, in plain words or as JSON."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import Console

from adaptor.cli.terminal import console, number, print_json, table, text
from adaptor.core.formatting import counted, describe, last_line
from adaptor.core.reasons import Reason

if TYPE_CHECKING:
    from adaptor.queries.audit import Audit
    from adaptor.queries.result import Result, SituationResult, TrialResult
    from adaptor.stats.anova.model import Model
    from adaptor.stats.anova.table import Effect
    from adaptor.stats.inference.verdict import Verdict

EFFECTS_IN_A_RESULT = 5
LINES_OF_STDERR = 8
EFFECTS_IN_AN_ANALYSIS = 30


def show_result(result: Result, as_json: bool, in_detail: bool) -> None:
    if as_json:
        return print_json(result)
    out = console()
    events = f"{counted(result.events.accepted, 'event')} accepted, {result.events.rejected:,} rejected"
    out.print(text(f"\nStudy {result.study}: {counted(len(result.trials), 'trial')}, {events}", "bold"))
    for trial in result.trials if in_detail else ():
        out.print(
            text(trial_line(trial)),
            text(f"    {describe(trial.configuration)}", "dim"),
            sep="\n",
            soft_wrap=True,
        )
        if trial.stderr:
            last = trial.stderr.rstrip().splitlines()[-LINES_OF_STDERR:]
            out.print(text("\n".join(f"    | {line}" for line in last), "dim"), soft_wrap=True)
    for note in result.notes:
        out.print(text(f"Note: {note}"), soft_wrap=True)
    for situation in [*(each for each in result.situations if each.situation != result.situation), result]:
        _situation(out, situation, in_detail)
    if result.harm.cost is not None and result.trials:
        repaid = (
            f" The gain repays that in {counted(result.harm.repaid_after, 'event')}."
            if result.harm.repaid_after
            else ""
        )
        cost = f"The trials cost {number(result.harm.cost, ',.6g')} more of the objective than the baseline"
        out.print(f"{cost}, summed over their events.{repaid}", soft_wrap=True)
    return None


def trial_line(trial: TrialResult) -> str:
    stage = f", stage {' x '.join(trial.stage) if len(trial.stage) <= 3 else 'all parameters'}" if trial.stage else ""
    where = f" in {describe(trial.situation)}" if trial.situation else ""
    control = f" (control {number(trial.control_mean)})" if trial.control_samples else ""
    measured = f"mean {number(trial.mean)}{control} over {counted(trial.samples, 'event')}" if trial.samples else ""
    unscored = f"{trial.unscored:,} more could not be scored" if trial.unscored and trial.samples else ""
    stop = [f"enough by the rule's branch '{trial.stop.branch}'", *trial.stop.warnings] if trial.stop else []
    outcome = "; ".join(part for part in (measured, unscored, trial.reason, *stop) if part)
    outcome += f" ({last_line(trial.stderr)})" if trial.stderr and last_line(trial.stderr) not in outcome else ""
    state = "is open" if trial.code is Reason.PENDING else f"{trial.status}: {outcome}"
    return (
        f"Trial {trial.number} ({trial.phase}{stage}{', proposed by a person' if trial.by_hand else ''}){where} {state}"
    )


def show_models(models: Sequence[Model], notes: Sequence[str], as_json: bool) -> None:
    if as_json:
        return print_json({"models": models, "notes": notes})
    out = console()
    for note in notes:
        out.print(text(f"Note: {note}"), soft_wrap=True)
    for model in models:
        where = f"Situation {describe(model.situation)}: " if model.situation else ""
        out.print(text(f"\n{where}{counted(model.events, 'row')}", "bold"))
        _model(out, model, EFFECTS_IN_AN_ANALYSIS, in_detail=True)
        out.print(text(f"Default values: {describe(model.defaults) or 'none'}"), soft_wrap=True)
    return None


def show_verdict(verdict: Verdict, as_json: bool) -> None:
    if as_json:
        print_json(verdict)
    else:
        _verdict(console(), verdict, "Better." if verdict.better else "Not shown to be better.")


def show_audit(audit: Audit, as_json: bool) -> None:
    counts = {"trial": audit.trials, "abort": audit.aborts, "verdict": audit.verdicts, "promotion": audit.promotions}
    checked = ", ".join(counted(count, noun) for noun, count in counts.items())
    if as_json:
        print_json(audit)
    elif audit.ok:
        console().print(f"The journal agrees with its {counted(audit.events, 'event')}: {checked}.", soft_wrap=True)
    else:
        console().print(text(f"Mismatch: {audit.mismatch}\nBefore it, these agreed: {checked}."), soft_wrap=True)
    for note in () if as_json else audit.notes:
        console().print(text(f"Note: {note}"), soft_wrap=True)


def _situation(out: Console, result: SituationResult, in_detail: bool) -> None:
    out.print()
    if result.situation:
        out.print(text(f"Situation {describe(result.situation)}", "bold"))
    if result.model and result.model.effects:
        _model(out, result.model, EFFECTS_IN_A_RESULT, in_detail)
        out.print()
    best = result.best or {}
    rows = [(name, value, *([best[name]] if best else [])) for name, value in result.configuration.items()]
    out.print(table(["parameter", "in force", *(["search's best"] if best else [])], rows))
    out.print()
    _verdict(out, result.verdict, "Verdict: promoted." if result.promoted else "Verdict: the baseline stays.")


def _model(out: Console, model: Model, most: int, in_detail: bool) -> None:
    shown = model.effects[:most]
    rows = [
        (
            " x ".join(e.factors),
            e.df,
            number(e.F),
            "< 1e-300" if e.p == 0 else number(e.p, ".2g"),
            number(e.omega_squared, ".3f"),
        )
        for e in shown
    ]
    out.print(table(["effect", "df", "F", "p", "omega squared"], rows))
    if len(model.effects) > most:
        out.print(f"and {counted(len(model.effects) - most, 'weaker effect')}; --json lists them all")
    aliases = [_aliases(effect) for effect in shown if effect.aliases]
    for note in (*aliases, *model.notes) if in_detail else model.notes[: bool(model.borrowed)]:
        out.print(text(f"Note: {note}", "dim"), soft_wrap=True)


def _aliases(effect: Effect) -> str:
    more = f", and {len(effect.aliases) - 3} more" if len(effect.aliases) > 3 else ""
    named = ", ".join(" x ".join(alias) for alias in effect.aliases[:3])
    return f"{' x '.join(effect.factors)} has the aliases {named}{more}."


def _verdict(out: Console, verdict: Verdict, headline: str) -> None:
    out.print(text(headline, "bold green" if verdict.better else "bold"), text(verdict.reason), soft_wrap=True)
    if verdict.interval:
        out.print(
            f"Difference on the tested scale {number(verdict.difference)} "
            f"(interval {' to '.join(map(number, verdict.interval))}), "
            f"Cohen's d {number(verdict.cohens_d, '.2f')}, power {number(verdict.power, '.0%')}, test {verdict.test}.",
            soft_wrap=True,
        )
    if verdict.means:
        out.print(
            f"Plain means: {number(verdict.means[1])} for the candidate, {number(verdict.means[0])} for the baseline."
        )
    for warning in verdict.warnings:
        out.print(text(f"Warning: {warning}", "yellow"), soft_wrap=True)
