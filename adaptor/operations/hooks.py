"""The runner's calls to the metrics, health check, log and webhook. None of them blocks on the network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from adaptor.loop.knowledge.journal import Entry
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.machine import Loop
from adaptor.operations.entry_log import log_entries
from adaptor.operations.health import BlockingCall, Heartbeat
from adaptor.operations.json_log import json_logging
from adaptor.operations.snapshot import SnapshotCache
from adaptor.operations.webhook import Webhook, open_webhook
from adaptor.study import Study
from adaptor.study.operations import address_of
from adaptor.targets.base import Target


@contextmanager
def open_hooks(study: Study) -> Iterator[Hooks]:
    """Starts what the study's [operations] table asks for, and stops it on exit."""
    settings = study.operations
    if settings.webhook and settings.webhook.ca_file:
        from adaptor.operations.webhook_endpoint import webhook_tls_context

        webhook_tls_context(study.resolve(settings.webhook.ca_file))
    with ExitStack() as stack:
        if settings.log_format == "json":
            stack.enter_context(json_logging())
        heartbeat, snapshots, webhook = Heartbeat(settings), None, stack.enter_context(open_webhook(study))
        if settings.metrics:
            from adaptor.operations.metrics import Metrics
            from adaptor.operations.server import serve_metrics

            snapshots = SnapshotCache()
            metrics = Metrics(study, heartbeat, snapshots, webhook)
            stack.enter_context(serve_metrics(address_of(settings.metrics), metrics, heartbeat))
        yield Hooks(heartbeat, snapshots, webhook)


class Hooks:
    def __init__(self, heartbeat: Heartbeat, snapshots: SnapshotCache | None, webhook: Webhook | None) -> None:
        self._heartbeat, self._snapshots, self._webhook = heartbeat, snapshots, webhook

    def count_earlier(self, entries: Iterable[Entry]) -> None:
        """Counts the entries of earlier runs in the metrics, without announcing them."""
        if self._snapshots:
            self._snapshots.count(entries)

    def after_store(self, entries: Sequence[Entry], state: StudyState) -> None:
        if self._snapshots:
            self._snapshots.count(entries)
        if self._webhook:
            self._webhook.announce(entries, state)
        log_entries(entries, state)

    def before_step(self, loop: Loop, target: Target) -> None:
        """Called when the store is up to date, just before the loop plans or the target is polled."""
        if self._snapshots:
            # A passive source only reads what has arrived. Any other may take long to produce its events.
            polling: BlockingCall | None = None if target.source.is_passive else "measuring"
            self._snapshots.refresh(loop, target)
            self._heartbeat.beat("planning" if loop.wants_plan else polling, loop.state.held)

    @contextmanager
    def applying(self, loop: Loop) -> Iterator[None]:
        """A restart may outlast `stuck_after`, and is no hang: it has a time-out of its own."""
        before = self._heartbeat.health().work
        self._heartbeat.beat("applying", loop.state.held)
        try:
            yield
        finally:
            self._heartbeat.beat(before, loop.state.held)

    def after_step(self, loop: Loop) -> None:
        """Called when the planning or the poll has ended."""
        self._heartbeat.beat(None, loop.state.held)

    def wait_for_store(self, reason: str) -> None:
        self._heartbeat.beat(None, reason)
        if self._snapshots:
            self._snapshots.hold()
