"""Building the directive: the configurations that the system should have now, and each one's share of the traffic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from adaptor.core.directive import Arm, Directive, Lane, Split
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.knowledge.tags import CANDIDATE, CONTROL


def build_directive(state: StudyState, trials: Sequence[TrialStatistics] = ()) -> Directive:
    """With no trials, it gives all of the traffic the baseline."""
    baseline = Arm(state.baseline, state.baseline_tag)
    splits = [_split_of_group(trials)] if trials and trials[0].started.member else list(map(_split, trials))
    return Directive(baseline, next(iter(splits), None), state.situation, state.entries, tuple(splits[1:]))


def holdback_directive(state: StudyState) -> Directive:
    """Splits the traffic between the promoted baseline and the former one.

    Clients assign users by the trial's number. With the last trial's, the holdback's users were in its control.
    """
    control, candidate = map(Arm, state.baselines_in(state.situation)[-2:], state.holdback_tags(state.situation))
    split = Split(len(state.trials), control, candidate, 1 - state.holdback, is_holdback=True)
    return replace(build_directive(state), split=split)


def _split(trial: TrialStatistics) -> Split:
    started, step = trial.started, trial.step
    control = Arm(started.baseline, started.tag(step, CONTROL))
    candidate = Arm(started.configuration, started.tag(step, CANDIDATE))
    return Split(started.group, control, candidate, started.share_at(step), trial.confirmation is not None)


def _split_of_group(members: Sequence[TrialStatistics]) -> Split:
    """No member takes the first one's place when that ends, since its users must return to the control."""
    splits = list(map(_split, members))
    further = tuple(
        Lane(split.candidate, each.started.member.start, split.share)
        for each, split in zip(members, splits, strict=True)
        if each.started.member and each.started.trial != split.trial
    )
    first = splits[0] if len(further) < len(members) else replace(splits[0], candidate=splits[0].control, share=0.0)
    return replace(first, further=further)
