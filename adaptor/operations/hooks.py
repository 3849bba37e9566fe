"""What the runner tells the outside. No call here waits for a network."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from adaptor.loop.knowledge.journal import Entry
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.loop.machine import Loop
from adaptor.operations.entry_log import log_entries
from adaptor.operations.health import BlockingCall, Heartbeat
from adaptor.operations.json_log import own_records
from adaptor.operations.snapshot import SnapshotCache
from adaptor.operations.webhook import Webhook, webhook_of
from adaptor.study import Study
from adaptor.study.operations import address_of
from adaptor.targets.base import Target


@contextmanager
def operating(study: Study) -> Iterator[Hooks]:
    settings = study.operations
    if settings.webhook and settings.webhook.ca_file:
        from adaptor.operations.webhook_endpoint import trust

        trust(study.resolve(settings.webhook.ca_file))
    with ExitStack() as stack:
        if settings.log_format == "json":
            stack.enter_context(own_records())
        pulse, snapshots, webhook = Heartbeat(settings), None, stack.enter_context(webhook_of(study))
        if settings.metrics:
            from adaptor.operations.metrics import Metrics
            from adaptor.operations.server import serving

            snapshots = SnapshotCache()
            stack.enter_context(serving(address_of(settings.metrics), Metrics(study, pulse, snapshots, webhook), pulse))
        yield Hooks(pulse, snapshots, webhook)


class Hooks:
    def __init__(self, pulse: Heartbeat, snapshots: SnapshotCache | None, webhook: Webhook | None) -> None:
        self._pulse, self._snapshots, self._webhook = pulse, snapshots, webhook

    def recall(self, entries: Iterable[Entry]) -> None:
        """Those of earlier runs. They count, and are not announced."""
        if self._snapshots:
            self._snapshots.count(entries)

    def stored(self, entries: Sequence[Entry], state: StudyState) -> None:
        if self._snapshots:
            self._snapshots.count(entries)
        if self._webhook:
            self._webhook.announce(entries, state)
        log_entries(entries, state)

    def turn(self, loop: Loop, target: Target) -> None:
        """The store holds all that the loop knows, and a plan or an exchange with the target comes next."""
        if self._snapshots:
            # A target that listens only reads what is there. Any other makes its events, in its own time.
            work: BlockingCall | None = (
                "planning" if loop.wants_plan else None if target.source.is_passive else "measuring"
            )
            self._snapshots.refresh(loop, target)
            self._pulse.beat(work, loop.state.held)

    def worked(self, loop: Loop) -> None:
        """The plan or the exchange is over."""
        self._pulse.beat(None, loop.state.held)

    def wait_for_store(self, reason: str) -> None:
        self._pulse.beat(None, reason)
        if self._snapshots:
            self._snapshots.hold()
