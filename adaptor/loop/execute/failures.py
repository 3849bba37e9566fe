"""What follows from a failed measurement: of a candidate, of the baseline, or of a holdback's former baseline."""

from __future__ import annotations

from collections.abc import Sequence

from adaptor.core.directive import Split
from adaptor.core.events import Events, MeasurementFailure
from adaptor.core.formatting import last_line
from adaptor.core.reasons import Reason
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import TrialEnding
from adaptor.loop.analyze.trial_statistics import TrialStatistics
from adaptor.loop.execute.rollout import end_trial
from adaptor.loop.knowledge.journal import Alarmed, Entry, RunEnded, Stamp
from adaptor.loop.knowledge.tags import CONTROL
from adaptor.loop.monitor.baseline_check import MAX_FAILURES


class Failures:
    def __init__(self, analyzer: Analyzer) -> None:
        self._analyzer, self._state = analyzer, analyzer.state
        self._of_baseline = self._of_holdback = 0
        """The failures in a row."""

    def observe(self, events: Events) -> None:
        self._of_baseline = 0
        if self._state.holdback and self._state.holdback_tags(self._state.situation)[CONTROL] in events.tags:
            self._of_holdback = 0

    def after_failure(self, failure: MeasurementFailure, split: Split | None, at: Stamp) -> list[Entry]:
        """`split` is that of the directive in force."""
        trials = self._analyzer.statistics_of(failure.tag)
        if trials and self._state.sources[failure.tag].arm == "candidate":
            started = trials[0].started
            code = Reason.BASELINE_FAILED if started.configuration == started.baseline else Reason.CANDIDATE_FAILED
            return [end_trial(trials[0], TrialEnding("failed", code, failure.reason, True, failure.stderr), at)]
        if split and split.is_holdback and failure.tag == split.control.tag:
            self._of_holdback += 1
            if self._of_holdback >= MAX_FAILURES:
                return self.end_holdback(f"the former baseline keeps failing: {failure.reason}", at)
        elif trials or not split or split.is_holdback:
            return self._after_baseline_failure(failure, trials, at)
        return []

    def end_holdback(self, reason: str, at: Stamp) -> list[Entry]:
        self._of_holdback, monitor = 0, self._analyzer.drift_monitor
        return [monitor.without_holdback(reason, at)] if monitor and self._state.holdback else []

    def give_up_on_baseline(self, cause: str, stderr: str | None, at: Stamp) -> list[Entry]:
        """A watched promotion is rolled back. Any other baseline leaves nothing to fall back on, so the run stops."""
        state = self._state
        if state.run.watch and state.former_baseline:
            alarm = Alarmed(at=at, situation=state.situation, cause="failure", reason=f"it keeps failing: {cause}")
            return [*_ended(self._analyzer.open_trial_statistics, cause, stderr, at), alarm]
        stop = RunEnded(at=at, reason=f"the baseline keeps failing: {cause}", code=Reason.BASELINE_FAILED)
        return [] if state.run_end else [stop]

    def _after_baseline_failure(
        self, failure: MeasurementFailure, trials: Sequence[TrialStatistics], at: Stamp
    ) -> list[Entry]:
        """The baseline is tried again while it runs alone, and in a confirmation, which one failure should not end."""
        self._of_baseline += 1
        lasting, statistics = self._of_baseline >= MAX_FAILURES, next(iter(trials), None)
        if statistics and (lasting if statistics.confirmation else statistics.started.steps[statistics.step].share > 0):
            self._of_baseline = 0
            return _ended(trials, failure.reason, failure.stderr, at)
        if not lasting:
            return []
        self._of_baseline, last = 0, last_line(failure.stderr or "")
        cause = failure.reason + ("" if last in failure.reason else f" ({last})")
        return self.give_up_on_baseline(cause, failure.stderr, at)


def _ended(trials: Sequence[TrialStatistics], cause: str, stderr: str | None, at: Stamp) -> list[Entry]:
    ending = TrialEnding("failed", Reason.BASELINE_FAILED, f"the baseline failed: {cause}", False, stderr)
    return [end_trial(each, ending, at) for each in trials]
