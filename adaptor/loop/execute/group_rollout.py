"""The rollout of a group of trials: when its members end, and when the rest move on to the next share together."""

from __future__ import annotations

from adaptor.core.reasons import Reason
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import COMPLETED, TrialEnding
from adaptor.loop.analyze.early_stopping import AT_HARM_LIMIT
from adaptor.loop.analyze.trial_group import TrialGroup
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.execute import rollout
from adaptor.loop.knowledge.journal import Entry, Stamp, StepStarted

UNSERVED = TrialEnding("inconclusive", Reason.UNSERVED, "the system did not serve it, so it will be tried again alone")

Endings = dict[TrialStatistics, TrialEnding]


def after_events(group: TrialGroup, analyzer: Analyzer, at: Stamp) -> list[Entry]:
    waited_for, first = group.waited_for, group.members[0]
    endings = {each: UNSERVED for each in waited_for if group.is_unserved and each.started.trial != group.number}
    endings |= {each: ending for each in group.members if (ending := rollout.early_ending(each))}
    step_is_over = all(each in endings for each in waited_for)
    if step_is_over and first.step + 1 == len(first.started.steps):
        endings = dict.fromkeys(group.members, COMPLETED) | endings
    if _reaches_harm_cap(group, analyzer, endings):
        endings = dict.fromkeys(group.members, AT_HARM_LIMIT) | endings
    entries: list[Entry] = [rollout.end_trial(each, endings[each], at) for each in group.members if each in endings]
    if step_is_over:
        rest = (each for each in group.members if each not in endings)
        entries += [StepStarted(at=at, trial=each.started.trial, step=each.step + 1) for each in rest]
    return entries


def _reaches_harm_cap(group: TrialGroup, analyzer: Analyzer, endings: Endings) -> bool:
    """Whether the members together would exceed `limits.harm` by the next look. Each one's own check sees only it."""
    cap, ahead = analyzer.state.run.harm, group.events_to_next_harm_look
    if cap is None or not (ahead or endings):
        return False
    if any(each.code is Reason.HARM_LIMIT for each in endings.values()):
        return True
    rest = [each for each in group.members if each not in endings]
    per_event = sum(each.harm.so_far for each in rest) / max(sum(each.exposed_events for each in rest), 1)
    return analyzer.harm + per_event * ahead > cap
