"""The webhook's queue. The loop only appends to it, and a background thread delivers and retries."""

from __future__ import annotations

import logging
import threading
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing, nullcontext

from pydantic_core import to_json

from adaptor.loop.knowledge.journal import Entry
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.operations.webhook_messages import WebhookMessage, messages_of
from adaptor.study import Study
from adaptor.study.operations import WebhookSettings

MAX_QUEUED = 100
RETRY_DELAYS = (0.5, 2.0, 8.0)
MAX_RETRY_DELAY = 30.0
FLUSH_SECONDS = 3.0

logger = logging.getLogger("adaptor")


def open_webhook(study: Study) -> AbstractContextManager[Webhook | None]:
    """The study's webhook, if it has one. Leaving the context flushes and closes it."""
    return closing(Webhook(study, study.operations.webhook)) if study.operations.webhook else nullcontext()


class Webhook:
    def __init__(self, study: Study, settings: WebhookSettings) -> None:
        from adaptor.operations.webhook_endpoint import WebhookEndpoint

        self._kinds = settings.on
        self._endpoint = WebhookEndpoint(settings, study.resolve(settings.ca_file) if settings.ca_file else None)
        self._queue: list[WebhookMessage] = []
        self._sending: WebhookMessage | None = None
        self._changed = threading.Condition()
        self._closing = self._closed = False
        self._reported_drops = 0
        self.outcomes = dict.fromkeys(("delivered", "failed", "dropped"), 0)
        self._thread = threading.Thread(target=self._deliver_queued, name="adaptor-webhook", daemon=True)
        self._thread.start()

    def announce(self, entries: Sequence[Entry], state: StudyState) -> None:
        """Queues a message for each of the entries that has one. Call it once they are stored. It never blocks."""
        for message in messages_of(entries, state):
            if message["kind"] in self._kinds:
                with self._changed:
                    self._queue.append(message)
                    if len(self._queue) > MAX_QUEUED:
                        self._queue.remove(min(self._queue, key=_has_priority))
                        self.outcomes["dropped"] += 1
                    self._changed.notify()

    def close(self) -> None:
        """Delivers what it can within FLUSH_SECONDS, aborts last, and logs the messages that are left."""
        with self._changed:
            self._closing = True
            self._queue.sort(key=_has_priority, reverse=True)
            self._changed.notify()
        try:
            self._thread.join(FLUSH_SECONDS)
        finally:
            with self._changed:
                self._closed = True
                lost = [each for each in (self._sending, *self._queue) if each]
                self._changed.notify()
            self._endpoint.close()
            self._report_drops()
            if lost:
                names = ", ".join(map(_name, lost[:5])) + (f" and {len(lost) - 5} more" if lost[5:] else "")
                logger.warning("The webhook had not accepted %s when adaptor exited.", names)

    def _deliver_queued(self) -> None:
        while message := self._next():
            failure = self._deliver(message)
            with self._changed:
                if self._closed:
                    return
                self._sending = None
                self.outcomes["failed" if failure else "delivered"] += 1
            if failure:
                logger.warning("The webhook did not accept %s: %s.", _name(message), failure)
            self._report_drops()

    def _next(self) -> WebhookMessage | None:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing)
            self._sending = self._queue.pop(0) if self._queue and not self._closed else None
            return self._sending

    def _deliver(self, message: WebhookMessage) -> str | None:
        """Returns None once the message is accepted, or the last failure's reason after giving up."""
        body, delays = to_json(message, inf_nan_mode="null"), iter(RETRY_DELAYS)
        while failure := self._endpoint.post(body):
            delay = next(delays, None)
            if delay is None or not failure.retryable or self._closed:
                return failure.reason
            if delay == RETRY_DELAYS[0]:
                logger.warning("The webhook will be tried again with %s: %s.", _name(message), failure.reason)
            with self._changed:
                delay = min(max(delay, failure.retry_after), MAX_RETRY_DELAY)
                if self._changed.wait_for(lambda: self._should_give_up(message), delay):
                    return failure.reason
        return None

    def _should_give_up(self, message: WebhookMessage) -> bool:
        """While closing, an abort is not retried if a more important message waits."""
        return self._closed or (self._closing and not _has_priority(message) and any(map(_has_priority, self._queue)))

    def _report_drops(self) -> None:
        with self._changed:
            unreported, self._reported_drops = self.outcomes["dropped"] - self._reported_drops, self.outcomes["dropped"]
        if unreported:
            logger.warning("The webhook is too slow. Messages dropped from its queue: %d.", unreported)


def _has_priority(message: WebhookMessage) -> bool:
    """A sweep can abort thousands of trials, and they must not crowd out a change of the baseline."""
    return bool(message["kind"] != "abort")


def _name(message: WebhookMessage) -> str:
    return f"the {message['kind']} at entry {message['entry']}"
