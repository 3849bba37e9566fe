"""What a managed system imports. It loads no numpy, scipy or pydantic."""

from __future__ import annotations

import contextlib
import logging
import math
import os
import time
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

from adaptor.client.subscription import Subscription
from adaptor.core.configuration import Configuration, Value
from adaptor.core.directive import Arm
from adaptor.errors import InputError
from adaptor.protocol import DEFAULT_TAG, TAG_FIELD, WireDirective, decode_directive

__all__ = ["DEFAULT_TAG", "TAG_FIELD", "Assignment", "Client"]

log = logging.getLogger(__name__)


class Assignment(NamedTuple):
    configuration: Configuration
    """The caller's own copy."""
    tag: str

    def tagged(self, event: Mapping[str, Any]) -> dict[str, Any]:
        """A copy of the event, with the tag that makes it count for this configuration."""
        return {**event, TAG_FIELD: self.tag}


class _Held(NamedTuple):
    message: WireDirective
    data: bytes | None
    received_at: float


class Client:
    def __init__(
        self,
        servers: str | Sequence[str],
        topic: str,
        study: str,
        default: Mapping[str, Value] | None = None,
        **kafka_options: Any,
    ) -> None:
        """Follows `study` on the commands topic, and returns without waiting for Kafka.

        `default` serves until the first directive, and afterwards for the parameters that the study leaves out.
        `kafka_options` go to kafka-python's KafkaConsumer.
        """
        if not isinstance(study, str) or not study:
            raise InputError("A client needs the name of its study.")
        self._default = dict(default or {})
        for name, value in self._default.items():
            if not isinstance(value, Value):
                raise InputError(f"The default of '{name}' must be a number, a text, True or False.")
        self._study = study
        # Replaced whole and never changed, so that `choose` needs no lock.
        self._held: _Held | None = None
        self._closed = False
        self._trouble = ""
        self._subscribe = partial(Subscription, servers, topic, self._receive, study.encode(), kafka_options)
        self._subscriptions: dict[int, Subscription] = {}
        self._subscription()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def choose(self, user: object = None) -> Assignment:
        """The configuration for this user now; for None, that of a random user. Never blocks or raises."""
        if not self._closed:
            # A forked process may be unable to start its thread. The trial then expires.
            with contextlib.suppress(Exception):
                self._subscription()
        held = self._held
        if held is None:
            arm = Arm({}, DEFAULT_TAG)
        elif self._closed or held.message.trial is None:
            arm = held.message.baseline
        else:
            arm = held.message.arm_for(_identity(user), now=time.time(), age=time.monotonic() - held.received_at)
        return Assignment({**self._default, **arm.configuration}, arm.tag)

    def wait(self, timeout: float | None = None) -> bool:
        """Waits up to `timeout` seconds for the first directive, and says whether there is one."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while self._held is None and not self._closed and time.monotonic() < deadline:
            self._subscription()
            # Not an Event, whose lock a fork could copy while it is held.
            time.sleep(0.01)
        return self._held is not None

    @property
    def connected(self) -> bool:
        """Whether the topic has been read to its end, and Kafka answered when last asked."""
        return not self._closed and self._subscription().connected

    def close(self) -> None:
        """Ends the thread. `choose` then gives the last baseline, since nobody would hear a trial being withdrawn."""
        self._closed = True
        if subscription := self._subscriptions.get(os.getpid()):
            subscription.close()

    def _subscription(self) -> Subscription:
        """This process's own: a fork copies no thread. The parent's is kept untouched, as it shares its sockets."""
        process = os.getpid()
        if process not in self._subscriptions:
            fresh = self._subscribe()
            if self._subscriptions.setdefault(process, fresh) is fresh:
                fresh.start()
        return self._subscriptions[process]

    def _receive(self, values: list[bytes | None]) -> None:
        # A message that is read again after a reconnection must not start its ttl anew.
        if self._held and self._held.message.trial and values[-1] == self._held.data:
            return
        try:
            message = decode_directive(values[-1])
        except InputError as error:
            self._complain(f"cannot use a directive, so no trial runs: {error}")
            self._keep_last_baseline(values)
            return
        self._held = _Held(message, values[-1], time.monotonic())
        if message.trial and message.trial.expires_at <= time.time():
            self._complain("got a trial that has expired. Either adaptor has stopped, or the clocks disagree")
        else:
            self._trouble = ""

    def _keep_last_baseline(self, values: list[bytes | None]) -> None:
        message = self._held.message if self._held else None
        for data in reversed(values):
            with contextlib.suppress(InputError):
                message = decode_directive(data)
                break
        if message:
            self._held = _Held(message.without_trial(), None, time.monotonic())

    def _complain(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            log.warning("The client of study '%s' %s.", self._study, trouble)


def _identity(user: object) -> bytes:
    if user is not None:
        with contextlib.suppress(Exception):
            if isinstance(user, bytes | bytearray | memoryview):
                return bytes(user)
            return str.encode(user if isinstance(user, str) else str(user), errors="surrogatepass")
    # Not `random`, whose stream the system may have seeded, and which a fork would repeat.
    return os.urandom(16)
