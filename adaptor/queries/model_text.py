"""What a model says about the parameters, in the words that the terminal and the pages share."""

from __future__ import annotations

from collections.abc import Sequence

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import counted, spelled
from adaptor.queries.objective_text import amount
from adaptor.stats.anova.attribution import CREDIBILITY, MIN_PROBABILITY, Difference
from adaptor.stats.anova.model import Model
from adaptor.study.objective import Objective

MAX_NAMES = 8
MAX_RANKS = 10
CHANGE_HEADINGS = ("change", "gives", f"{CREDIBILITY:.0%} interval", "share", "chance that it matters")


def findings(model: Model, objective: Objective) -> list[str]:
    """Sentences on what matters, what the search's best gains, and what the trials leave open."""
    named, attribution = _named(model), model.attribution
    if model.is_tested and all(effect.adjusted_p is None for effect in model.effects):
        said = ["An earlier release fitted this model. Its p-values are uncorrected, and invalid for adaptive trials."]
    elif named:
        said = [f"The evidence shows that {objective.label} depends on {_listed(named)}."]
    elif attribution or model.is_tested:
        said = [f"No single parameter is shown to affect {objective.label}."]
    else:
        said = [f"The effects on {objective.label} are not tested, so their order is only a guide."]
    if not (attribution and (total := attribution.total)):
        return said
    if not total.is_clear:
        return [
            *said,
            f"The search's trials alone leave open whether its best is a gain ({objective.label}: "
            f"{_range(objective, total)}). Only a confirmation, on fresh events, decides that.",
        ]
    said.append(f"By the search's trials, its best makes {objective.label} {_estimate(objective, total)}.")
    changed = (each.parameter for each in attribution.contributions)
    others = [name for name in changed if attribution.probabilities[name] < MIN_PROBABILITY]
    if (rest := attribution.rest) and len(others) > 1:
        if rest.is_clear:
            question = "how much each of {} gives" if set(others) & set(named) else "which of {} matters"
            unknown = question.format(_listed(others))
            said.append(f"These trials cannot tell {unknown}: together they make it {_estimate(objective, rest)}.")
        else:
            bounds = _range(objective, rest)
            said.append(f"These trials cannot tell whether changing {_listed(others)} helps: together, {bounds}.")
    return said


def ranking_text(model: Model, objective: Objective) -> str:
    """The ANOVA's effects, strongest first, with a line for each. The model must have effect sizes."""
    shown = model.effects[:MAX_RANKS]
    names = [" x ".join(effect.factors) for effect in shown]
    lines = [f"The ANOVA ranks the effects on {objective.label}:"]
    for rank, (name, effect) in enumerate(zip(names, shown, strict=True), 1):
        size = "not tested" if effect.omega_squared is None else f"explains {effect.omega_squared:5.1%} of the variance"
        mark = ", significant" if effect.is_significant else ""
        lines.append(f"  {rank:2}. {name:{max(map(len, names))}}  {size}{mark}")
    if more := len(model.effects) - len(shown):
        lines.append(f"      and {counted(more, 'weaker effect')}")
    return "\n".join(lines)


def changes_text(before: Configuration, after: Configuration) -> str:
    """The parameters that differ, with a line for each. `after` may leave out those that are inactive."""
    lines = [
        f"    {name}: {spelled(before[name])} to {spelled(value)}"
        for name, value in after.items()
        if value != before[name]
    ]
    return "\n".join(
        [f"Changed from the study's baseline: {len(lines)} of {counted(len(before), 'parameter')}", *lines]
    )


def change_rows(model: Model, objective: Objective) -> list[tuple[str, ...]]:
    """A row under `CHANGE_HEADINGS` for each parameter that the search's best changes, if its difference is clear."""
    attribution = model.attribution
    if not (attribution and attribution.total and attribution.total.is_clear):
        return []
    return [
        (
            f"{each.parameter}: {_value(each.baseline)} to {_value(each.best)}",
            _amount(objective, each.difference.mean),
            _range(objective, each.difference),
            f"{round(100 * each.difference.mean / attribution.total.mean)}%",
            _chance(attribution.probabilities[each.parameter]),
        )
        for each in attribution.contributions
    ]


def _named(model: Model) -> Sequence[str]:
    if model.matters is not None:
        return model.matters
    return [" & ".join(effect.factors) for effect in model.effects if effect.is_significant]


def _listed(names: Sequence[str]) -> str:
    *first, last = (
        names if len(names) <= MAX_NAMES + 1 else [*names[:MAX_NAMES], counted(len(names) - MAX_NAMES, "other")]
    )
    return f"{', '.join(first)} and {last}" if first else last


def _estimate(objective: Objective, difference: Difference) -> str:
    return f"{_amount(objective, difference.mean)} ({CREDIBILITY:.0%} interval: {_range(objective, difference)})"


def _range(objective: Objective, difference: Difference) -> str:
    near, far = (_amount(objective, end) for end in sorted(difference.interval, key=abs))
    return far if near == far else f"{near.removesuffix(f' {far.split()[-1]}')} to {far}"


def _amount(objective: Objective, difference: float) -> str:
    return amount(objective, float(f"{difference:.3g}")) if difference else "0"


def _value(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else spelled(value)


def _chance(probability: float) -> str:
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{int(100 * probability)}%"
