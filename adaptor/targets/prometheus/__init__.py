"""A live system that is measured through Prometheus: one event for each window of time, and each arm."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from adaptor.core.capabilities import Capabilities
from adaptor.study import Study
from adaptor.study.base import as_number
from adaptor.targets.base import EventSource
from adaptor.targets.prometheus.promql import keeps_buckets

DEFAULT_WINDOW = 60


def capabilities(table: Mapping[str, Any]) -> Capabilities:
    queries = table.get("queries")
    texts = queries.items() if isinstance(queries, Mapping) else ()
    # A guardrail's first look comes at the end of so short a trial, so more windows would prolong a breach.
    return Capabilities(
        splits_traffic="arm_label" in table,
        is_live=True,
        sequential_because="reaches one system",
        default_samples=5,
        window_seconds=as_number(table.get("window", DEFAULT_WINDOW)),
        histograms=tuple(name for name, text in texts if isinstance(text, str) and keeps_buckets(text)),
        # A service may label its series with just "candidate", which would mix the candidates of a group.
        serves_several=False,
    )


def open_source(study: Study) -> EventSource:
    from adaptor.targets.prometheus.source import PrometheusSource

    return PrometheusSource(study)
