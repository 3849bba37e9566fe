"""What follows when no usable events come for `limits.silence`: trials end, or else the run does."""

from __future__ import annotations

from adaptor.core.reasons import Reason
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.analyze.trial_group import TrialGroup
from adaptor.loop.execute.group_rollout import UNSERVED, Endings
from adaptor.loop.execute.rollout import end_trial
from adaptor.loop.knowledge.journal import Entry, RunEnded, Stamp
from adaptor.loop.knowledge.tags import ARMS, CANDIDATE, CONTROL
from adaptor.loop.monitor.no_data_timeout import NoDataTimeout


def after_silence(analyzer: Analyzer, timeout: NoDataTimeout, seconds: float, at: Stamp) -> list[Entry]:
    """Also marks the timeout as expired if it leaves no trial running."""
    if group := analyzer.group:
        if endings := _silent_members(group, timeout, seconds, at.time):
            timeout.expired = len(endings) == len(group.members)
        return [end_trial(member, ending, at) for member, ending in endings.items()]
    trial, arms = next(iter(analyzer.open_trial_statistics), None), (CANDIDATE, CONTROL)
    received = {str(ARMS[arm]): trial.received(arm) for arm in arms if trial and trial.missing(trial.step, arm)}
    if not (silent := timeout.silent(received, seconds, at.time)):
        return []
    reason = timeout.reason(silent, seconds)
    if trial is None:
        return [] if analyzer.state.run.watch else [RunEnded(at=at, reason=reason)]
    timeout.expired, harmful = True, silent == "candidate" and trial.count(CONTROL) > 0
    return [end_trial(trial, TrialEnding("inconclusive", Reason.NO_DATA, reason, harmful), at)]


def _silent_members(group: TrialGroup, timeout: NoDataTimeout, seconds: float, now: float) -> Endings:
    """The members that `limits.silence` ends.

    A member's events come more slowly by its portion of the share, so it is given that much longer, unless the whole
    group is silent.
    """
    members = {str(each.started.trial): each for each in group.waited_for}
    received = {name: each.received(CANDIDATE) for name, each in members.items()}
    in_all = group.members[0].received(CONTROL) + sum(each.received(CANDIDATE) for each in group.members)
    quiet, endings = timeout.seconds_quiet(received | {"group": in_all}, now), Endings()
    is_all_quiet = quiet["group"] >= seconds
    for name, member in members.items():
        limit = seconds if is_all_quiet else seconds / member.started.portion
        if quiet[name] >= limit:
            # A released client never serves these, so their silence says nothing about them.
            is_unserved = member.started.trial != group.number and group.serves_only_the_first and not is_all_quiet
            reason = timeout.reason("candidate", limit)
            silent = TrialEnding("inconclusive", Reason.NO_DATA, reason, harmful=member.count(CONTROL) > 0)
            endings[member] = UNSERVED if is_unserved else silent
    if is_all_quiet:
        # Those that had their events would only wait in the next step, and keep their users meanwhile.
        waiting = TrialEnding("inconclusive", Reason.NO_DATA, timeout.reason("system", seconds))
        endings = dict.fromkeys(group.members, waiting) | endings
    return endings
