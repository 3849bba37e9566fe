"""The webhook's queue. The loop only ever adds to it; a thread of its own does the waiting."""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager

from pydantic_core import to_json

from adaptor.loop.knowledge.journal import Entry
from adaptor.loop.knowledge.study_state import StudyState
from adaptor.operations.webhook_messages import WebhookMessage, messages_of
from adaptor.study import Study
from adaptor.study.operations import WebhookSettings

MOST_WAITING = 100
PAUSES = (0.5, 2.0, 8.0)
LONGEST_PAUSE = 30.0
FLUSH_SECONDS = 3.0

logger = logging.getLogger("adaptor")


@contextmanager
def webhook_of(study: Study) -> Iterator[Webhook | None]:
    if study.operations.webhook is None:
        yield None
    else:
        with closing(Webhook(study, study.operations.webhook)) as webhook:
            yield webhook


class Webhook:
    def __init__(self, study: Study, settings: WebhookSettings) -> None:
        from adaptor.operations.webhook_endpoint import THREAD, WebhookEndpoint

        self._kinds = settings.on
        self._endpoint = WebhookEndpoint(settings, study.resolve(settings.ca_file) if settings.ca_file else None)
        self._waiting: list[WebhookMessage] = []
        self._sending: WebhookMessage | None = None
        self._changed = threading.Condition()
        self._closing = self._closed = False
        self._reported_drops = 0
        self.outcomes = dict.fromkeys(("delivered", "failed", "dropped"), 0)
        self._thread = threading.Thread(target=self._work, name=THREAD, daemon=True)
        self._thread.start()

    def announce(self, entries: Sequence[Entry], state: StudyState) -> None:
        """`entries` have just been stored."""
        for message in messages_of(entries, state):
            if message["kind"] in self._kinds:
                with self._changed:
                    self._waiting.append(message)
                    if len(self._waiting) > MOST_WAITING:
                        self._waiting.remove(min(self._waiting, key=_is_weighty))
                        self.outcomes["dropped"] += 1
                    self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self._closing = True
            self._waiting.sort(key=_is_weighty, reverse=True)
            self._changed.notify()
        try:
            self._thread.join(FLUSH_SECONDS)
        finally:
            with self._changed:
                self._closed = True
                lost = [each for each in (self._sending, *self._waiting) if each]
                self._changed.notify()
            self._endpoint.close()
            self._report_drops()
            if lost:
                names = ", ".join(map(_name, lost[:5])) + (f" and {len(lost) - 5} more" if lost[5:] else "")
                logger.warning("The webhook had not accepted %s when adaptor left.", names)

    def _work(self) -> None:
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
            self._changed.wait_for(lambda: self._waiting or self._closing)
            self._sending = self._waiting.pop(0) if self._waiting and not self._closed else None
            return self._sending

    def _deliver(self, message: WebhookMessage) -> str | None:
        """Returns why it gave up, if it did."""
        body, pauses = to_json(message, inf_nan_mode="null"), iter(PAUSES)
        while refusal := self._endpoint.post(body):
            pause = next(pauses, None)
            if pause is None or not refusal.passing or self._closed:
                return refusal.reason
            if pause == PAUSES[0]:
                logger.warning("The webhook will be tried again with %s: %s.", _name(message), refusal.reason)
            with self._changed:
                pause = min(max(pause, refusal.retry_after), LONGEST_PAUSE)
                if self._changed.wait_for(lambda: self._gives_way(message), pause):
                    return refusal.reason
        return None

    def _gives_way(self, message: WebhookMessage) -> bool:
        """The last seconds are not spent on an abort while a promotion waits."""
        return self._closed or (self._closing and not _is_weighty(message) and any(map(_is_weighty, self._waiting)))

    def _report_drops(self) -> None:
        with self._changed:
            news, self._reported_drops = self.outcomes["dropped"] - self._reported_drops, self.outcomes["dropped"]
        if news:
            logger.warning("The webhook is too slow. Messages dropped from its queue: %d.", news)


def _is_weighty(message: WebhookMessage) -> bool:
    """A sweep can abort thousands of trials, and they must not crowd out a change of the baseline."""
    return bool(message["kind"] != "abort")


def _name(message: WebhookMessage) -> str:
    return f"the {message['kind']} at entry {message['entry']}"
