"""The latest snapshot as Prometheus metrics. Every label's values are fixed by the study file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import get_args

from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from adaptor.operations.health import Heartbeat
from adaptor.operations.snapshot import MetricsSnapshot, SnapshotCache
from adaptor.operations.webhook import Webhook
from adaptor.queries.status import Activity
from adaptor.search.base import TrialStatus
from adaptor.study import Study
from adaptor.study.guardrail import Guardrail

Values = float | Mapping[str, float | None]


class Metrics(Collector):
    def __init__(self, study: Study, heartbeat: Heartbeat, snapshots: SnapshotCache, webhook: Webhook | None) -> None:
        self._study, self._heartbeat, self._snapshots, self._webhook = study, heartbeat, snapshots, webhook

    def collect(self) -> Iterator[Metric]:
        health = self._heartbeat.health()
        yield self._family("alive", "1 unless the loop is stuck.", health.alive)
        yield self._family("ready", "1 unless the run is starting, on hold or stuck.", health.ready)
        yield self._family("turn_age_seconds", "Seconds since the loop's last iteration.", health.seconds_since_turn)
        if self._webhook:
            yield self._family("webhook_messages_total", "Messages since the start.", self._webhook.outcomes, "outcome")
        # No counter is exported until the journal has been read: a 0 would look like a counter reset.
        if snapshot := self._snapshots.latest:
            yield from self._loop_metrics(snapshot)
            yield from self._guardrail_metrics(snapshot)

    def _loop_metrics(self, now: MetricsSnapshot) -> Iterator[Metric]:
        family = self._family
        activities = {activity: activity == now.activity for activity in get_args(Activity)}
        ended = {status: now.totals.get(status, 0) for status in get_args(TrialStatus)}
        yield family("activity", "1 for what the study is doing.", activities, "activity")
        yield family("candidate_share_ratio", "The share that candidates have of one system.", now.share)
        yield family("holdback_share_ratio", "The share that keeps the former baseline while watching.", now.holdback)
        yield family("open_trials", "Trials that have begun and not ended.", now.open_trials)
        yield family("pending_approvals", "Candidates that wait for approval.", now.awaiting)
        yield family("events_accepted_total", "The study's accepted events.", now.accepted)
        yield family("events_rejected_total", "The study's rejected events.", now.rejected)
        yield family("trials_total", "The study's ended trials.", ended, "status")
        yield family("promotions_total", "The study's promotions.", now.totals.get("promoted", 0))
        yield family("rollbacks_total", "The study's rollbacks.", now.totals.get("rolled_back", 0))
        if now.lag:
            events = {reader: backlog.events for reader, backlog in now.lag.items()}
            seconds = {reader: backlog.seconds for reader, backlog in now.lag.items()}
            yield family("lag_events", "Events that are not read yet.", events, "reader")
            yield family("lag_seconds", "All events older than this have been read.", seconds, "reader")

    def _guardrail_metrics(self, now: MetricsSnapshot) -> Iterator[Metric]:
        for statistic, unit in (("rate", "ratio"), ("mean", "mean"), ("percentile", "percentile")):
            guardrails = [each for each in self._study.guardrails if _kind(each) == statistic]
            for sign, name, extreme in ((1, "limit", "highest"), (-1, "floor", "lowest")):
                if thresholds := _thresholds([each for each in guardrails if each.sign == sign], now):
                    help_text = f"The {extreme} {statistic} allowed."
                    yield self._family(f"guardrail_{name}_{unit}", help_text, thresholds, "guardrail")
            for place, arm in enumerate(("candidate", "baseline") if guardrails else ()):
                costs = {each.label: now.costs[each.label][place] for each in guardrails if each.label in now.costs}
                help_text = f"The {arm}'s {statistic} in the worst running trial, or while it is watched."
                yield self._family(f"guardrail_{arm}_{unit}", help_text, costs, "guardrail")

    def _family(self, name: str, help_text: str, values: Values, label: str = "") -> Metric:
        """Builds one metric family. A value of None gets no sample."""
        name = f"adaptor_{name}"
        family = Metric(name.removesuffix("_total"), help_text, "counter" if name.endswith("_total") else "gauge")
        for key, value in values.items() if isinstance(values, Mapping) else [("", values)]:
            if value is not None:
                family.add_sample(name, {"study": self._study.name} | ({label: key} if label else {}), float(value))
        return family


def _kind(guardrail: Guardrail) -> str:
    return guardrail.statistic if guardrail.quantile is None else "percentile"


def _thresholds(guardrails: Sequence[Guardrail], now: MetricsSnapshot) -> dict[str, float]:
    """By label, the strictest threshold. One that is relative to the control is unknown until that is measured."""
    strictest: dict[str, float] = {}
    for each in guardrails:
        if (threshold := each.threshold(now.costs.get(each.label, (None, None))[1])) is not None:
            strictest[each.label] = (min if each.sign > 0 else max)(threshold, strictest.get(each.label, threshold))
    return strictest
