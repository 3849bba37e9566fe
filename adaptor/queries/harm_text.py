"""What a study's trials cost, in words, for the terminal and the pages."""

from __future__ import annotations

from adaptor.core.formatting import counted, number, percent
from adaptor.queries.result import Harm


def harm_text(harm: Harm, sign: int, trials: str = "the trials") -> str:
    """Describes a harm that was measured. `sign` is the objective's, and `trials` names the trials that it covers."""
    if not harm.cost:
        return f"During {trials}, {harm.metric} was no worse than under the baseline."
    # A baseline whose mean is 0 gives no percentage.
    size = f"averaged {percent(harm.relative)}" if harm.relative else f"added up to {number(harm.cost)}"
    loss = f"{size} {'above' if sign > 0 else 'below'} the baseline (a trial that did better counts as equal to it)"
    repaid = f" The gain repays that in {counted(harm.repaid_after, 'event')}." if harm.repaid_after else ""
    return f"During {trials}, {harm.metric} {loss}.{repaid}"
