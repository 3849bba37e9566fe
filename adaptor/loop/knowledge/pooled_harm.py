"""The harm of many small trials together.

If each trial that measured better counted as 0, noise alone would add up to any cap. So a configuration's trials are
pooled and count with their sign, unless it is clearly better: a real gain does not pay for another candidate's harm.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from adaptor.loop.knowledge.journal import TrialEnded, TrialStarted
from adaptor.stats.summary import Summary
from adaptor.study.situations import Key, hashable_key

CLEARLY_BETTER = 2.5
"""In standard errors. Noise then adds less than 0.02 of a standard error for each configuration."""


def pooled_harm(
    trials: Sequence[tuple[TrialStarted, TrialEnded]], late: Mapping[int, Summary], controls: Summary, sign: int
) -> float | None:
    """What the search trials cost beyond the baseline, or None if that was never measured.

    `late` has the objective of each trial's late events, and `controls` that of all the search's controls.
    """
    tried = [(started, ended) for started, ended in trials if started.configuration != started.baseline]
    baseline = sum((end.candidate.exposed for start, end in trials if start.configuration == start.baseline), controls)
    noise = _event_variance(arm.plain for _, ended in trials for arm in (ended.control, ended.candidate))
    excess: dict[Key, float] = defaultdict(float)
    variance: dict[Key, float] = defaultdict(float)
    for started, ended in tried:
        own, later = ended.candidate.exposed, late.get(started.trial, Summary())
        if not (events := own.count + later.count):
            continue
        # Its own control shows drift, but one of only a few events would add more noise than that removes.
        has_control = 4 * ended.control.exposed.count >= max(own.count, 1)
        control = ended.control.exposed if has_control else baseline
        if not control.count:
            return None
        in_trial, after = (sign * each.count * (each.mean - control.mean) for each in (own, later))
        if has_control and ended.harm is not None and len(started.steps) > 1 and all(s.is_ramp for s in started.steps):
            in_trial = ended.harm or min(in_trial, 0.0)  # That compares the arms at each share on its own.
        key = hashable_key(started.configuration)
        excess[key] += in_trial + after
        variance[key] += noise * (events + events**2 / control.count)
    return max(sum(each for key, each in excess.items() if each > -CLEARLY_BETTER * math.sqrt(variance[key])), 0.0)


def _event_variance(arms: Iterable[Summary]) -> float:
    varied = [each for each in arms if each.count > 1]
    return sum(each.squares for each in varied) / max(sum(each.count - 1 for each in varied), 1)
