"""How often each guardrail's case occurred in all of a study's search trials together."""

from __future__ import annotations

from adaptor.core.formatting import counted
from adaptor.loop.knowledge.journal import JournalModel
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.stats.summary import Summary


class GuardrailTotal(JournalModel):
    label: str
    cases: int
    """The candidates' events that count towards the rate."""
    events: int
    baseline_cases: int
    baseline_events: int

    def __str__(self) -> str:
        own = f"Over the search, the {self.label} was {_rate(self.cases, self.events)} under the candidates"
        if not self.baseline_events:
            return f"{own}."
        return f"{own}, and {_rate(self.baseline_cases, self.baseline_events)} under the baseline."


def guardrail_totals(state: StudyState) -> list[GuardrailTotal]:
    """Late events count, and a group's control counts once."""
    trials = [each for search in state.searches for each in search.ended if each[0].phase != "confirmation"]
    controls = [end for s in state.searches for start, end in s.controls.values() if start.phase != "confirmation"]
    tried = {start.trial for start, _ in trials if start.configuration != start.baseline}
    ends = (trial.ended for trial in state.trials[state.earlier_trials :] if trial.ended)
    late = [each for ended in ends for each in ended.late if each.trial in tried]
    totals = []
    for index, guardrail in enumerate(state.study.guardrails):
        if guardrail.statistic != "rate":
            continue
        own = [end.readings[index].candidate for _, end in trials if end.trial in tried]
        for cost in (each.costs[index] for each in late):
            # The cost of a floor is the complement of its rate.
            own.append(Summary(cost.count, 1 - cost.mean) if guardrail.sign < 0 else cost)
        baseline = [end.readings[index].candidate for _, end in trials if end.trial not in tried]
        baseline += [end.readings[index].control for end in controls]
        (cases, events), (baseline_cases, baseline_events) = _counts(own), _counts(baseline)
        if events:
            totals.append(
                GuardrailTotal(
                    label=guardrail.label,
                    cases=cases,
                    events=events,
                    baseline_cases=baseline_cases,
                    baseline_events=baseline_events,
                )
            )
    return totals


def _counts(rates: list[Summary]) -> tuple[int, int]:
    return round(sum(each.mean * each.count for each in rates)), sum(each.count for each in rates)


def _rate(cases: int, events: int) -> str:
    return f"{100 * cases / events:.3g}% ({cases:,} of {counted(events, 'event')})"
