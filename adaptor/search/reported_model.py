"""The model that a search reports. A strategy's own model only has to guide it, but this one makes claims."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from adaptor.core.configuration import Configuration
from adaptor.core.formatting import counted
from adaptor.search.anova_model import fit_anova_model
from adaptor.search.attribution import attribution_of
from adaptor.search.base import History, TrialOutcome
from adaptor.stats.anova.attribution import MIN_PROBABILITY
from adaptor.stats.anova.model import Cell, Model
from adaptor.stats.summary import Summary
from adaptor.study import Study
from adaptor.study.situations import hashable_key

ADAPTIVE = "No effect has a p-value, since the trials were chosen by the results of earlier ones."


def final_model(study: Study, history: History, best: Configuration | None) -> Model | None:
    """The report at the end of a search, which also attributes the gain of its best."""
    cells = [*history.knowledge, *_own_cells(study, history)]
    if (model := fit_anova_model(study, history.situation, cells)) is None:
        return None
    model, attribution = with_valid_tests(study, history, model), attribution_of(study, history, best)
    named = list(model.matters or ())
    if attribution and study.search.strategy == "staged" and not history.knowledge:
        # Its screening design has few events in a cell, so the far larger rest of the search must not contradict it.
        named = [name for name in named if attribution.probabilities.get(name, 0) >= 0.5]
    # Where tests cover all trials, a second way to be named would only add false alarms.
    if attribution and (not model.is_tested or any(each.is_adaptive(study.search.strategy) for each in history.trials)):
        named += [name for name, probability in attribution.probabilities.items() if probability >= MIN_PROBABILITY]
    if attribution and not model.has_effect_sizes:
        chances = attribution.probabilities
        ranked = sorted(model.effects, key=lambda effect: -min(chances.get(name, 0) for name in effect.factors))
        model = replace(model, effects=tuple(ranked))
    return replace(model, matters=tuple(dict.fromkeys(named)), attribution=attribution)


def with_valid_tests(study: Study, history: History, model: Model) -> Model:
    """Replaces the effects by those of the measurements that were planned in advance, or else removes their tests."""
    cells = [*history.knowledge, *_own_cells(study, history)]
    planned, adaptive = _design([cell for cell in cells if not cell.adaptive]), any(cell.adaptive for cell in cells)
    tested = fit_anova_model(study, history.situation, planned, as_runs=True)
    if tested is None or (adaptive and not tested.has_effect_sizes):
        return model.without_tests(ADAPTIVE)
    notes = tested.notes
    if adaptive:
        notes += (f"The tests use only the {counted(tested.events, 'event')} of configurations chosen in advance.",)
    matters = tuple(
        dict.fromkeys(name for effect in tested.effects if effect.is_significant for name in effect.factors)
    )
    defaults = model.defaults if adaptive else tested.defaults
    return replace(tested, defaults=defaults, events=max(model.events, tested.events), notes=notes, matters=matters)


def _own_cells(study: Study, history: History) -> list[Cell]:
    """The measured trials, and then their controls as one cell."""
    cells = [
        Cell(history.situation, each.configuration, _summary(each), adaptive=each.is_adaptive(study.search.strategy))
        for each in history.trials
        if each.summary.count
    ]
    if history.control.count:
        adaptive = all(cell.adaptive for cell in cells)
        cells.append(Cell(history.situation, history.baseline, history.control, adaptive=adaptive))
    return cells


def _summary(trial: TrialOutcome) -> Summary:
    """A trial's mean is relative to its control, so its spread is widened to include the control's noise."""
    summary = trial.summary
    return replace(summary, squares=max(summary.squares, (trial.variance or 0) * summary.count * (summary.count - 1)))


def _design(cells: list[Cell]) -> list[Cell]:
    """Leaves out a lone configuration that adds a level to several factors, such as a baseline inside a design.

    Its result could be due to any of those values, so it would only confound them.
    """
    keys = {hashable_key(cell.configuration) for cell in cells}
    uses = Counter(pair for key in keys for pair in key)
    levels = Counter(name for name, _ in uses)
    apart = [key for key in keys if sum(uses[name, value] == 1 and levels[name] > 2 for name, value in key) > 1]
    return [cell for cell in cells if [hashable_key(cell.configuration)] != apart]
