"""What a study's trials cost, in words, for the terminal and the pages."""

from __future__ import annotations

from adaptor.core.formatting import number, percent
from adaptor.queries.result import Harm

WITHOUT_CONTROL = (
    "Trials without a control were compared with the baseline as it was measured at other times, so any drift of "
    "the system is part of that comparison."
)


def harm_text(harm: Harm, sign: int, trials: str = "the trials", is_pooled: bool = False) -> str:
    """Describes a harm that was measured. `sign` is the objective's, and `trials` names the trials that it covers.

    `is_pooled` says that the search counted its events, and pooled its trials' harm.
    """
    return _cost_text(harm, sign, trials, is_pooled) + (f" {WITHOUT_CONTROL}" if harm.lacks_control else "")


def _cost_text(harm: Harm, sign: int, trials: str, is_pooled: bool) -> str:
    is_mean = harm.statistic == "mean"
    name = harm.metric if harm.statistic in ("mean", "formula") else f"{harm.metric} {harm.statistic}"
    if not harm.cost:
        return f"During {trials}, {name} was no worse than under the baseline."
    # A baseline whose value is 0 gives no percentage.
    if is_mean:
        size = f"averaged {percent(harm.relative)}" if harm.relative else f"added up to {number(harm.cost)}"
    else:
        size = f"was {percent(harm.relative)}" if harm.relative else "was"
    better = "a configuration that did clearly better" if is_pooled else "a trial that did better"
    loss = f"{size} {'above' if sign > 0 else 'below'} the baseline ({better} counts as equal to it)"
    # Percentiles and ratios do not add up over events, so a later gain cannot be set against their loss.
    if not (is_mean and harm.repaid_after):
        return f"During {trials}, {name} {loss}."
    events = "event" if harm.repaid_after == 1 else f"{harm.repaid_after:,} events"
    return f"During {trials}, {name} {loss}. The promoted configuration makes up for that loss in its first {events}."
