"""The client that a tuned system imports to get its configuration. It loads no numpy, scipy or pydantic."""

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
from adaptor.client.tokens import ClientCredentials, MskIam, TokenFile
from adaptor.core.configuration import Configuration, Value
from adaptor.core.directive import Arm
from adaptor.errors import InputError
from adaptor.protocol import DEFAULT_TAG, TAG_FIELD, WireDirective, decode_directive

__all__ = ["DEFAULT_TAG", "TAG_FIELD", "Assignment", "Client", "ClientCredentials", "MskIam", "TokenFile"]

log = logging.getLogger("adaptor.client")


class Assignment(NamedTuple):
    configuration: Configuration
    """A copy, which the caller may change."""
    tag: str

    def tagged(self, event: Mapping[str, Any]) -> dict[str, Any]:
        """Returns a copy of the event with the tag that attributes it to this configuration."""
        return {**event, TAG_FIELD: self.tag}


class _Received(NamedTuple):
    message: WireDirective
    data: bytes | None
    at: float
    """By the monotonic clock."""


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

        `default` is used until the first directive arrives, and afterwards for parameters that the study does not have.
        `kafka_options` go to kafka-python's KafkaConsumer.
        """
        if not isinstance(study, str) or not study:
            raise InputError("A client needs the name of its study.")
        self._default = dict(default or {})
        for name, value in self._default.items():
            if not isinstance(value, Value):
                raise InputError(f"The default of '{name}' must be a number, a text, True or False.")
        self._study = study
        # Replaced atomically and never mutated, so that `choose` needs no lock.
        self._received: _Received | None = None
        self._closed = False
        self._last_warning = ""
        self._subscribe = partial(Subscription, servers, topic, self._receive, study.encode(), kafka_options)
        self._subscriptions: dict[int, Subscription] = {}
        self._subscription()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def choose(self, user: object = None) -> Assignment:
        """Returns this user's current configuration and tag, or a random user's for None. Never blocks or raises."""
        if not self._closed:
            # A forked process may be unable to start its thread. The trial then expires.
            with contextlib.suppress(Exception):
                self._subscription()
        received = self._received
        if received is None:
            arm = Arm({}, DEFAULT_TAG)
        elif self._closed or received.message.trial is None:
            arm = received.message.baseline
        else:
            arm = received.message.arm_for(_user_key(user), now=time.time(), age=time.monotonic() - received.at)
        return Assignment({**self._default, **arm.configuration}, arm.tag)

    def wait(self, timeout: float | None = None) -> bool:
        """Waits up to `timeout` seconds for the first directive, and returns whether one has arrived."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while self._received is None and not self._closed and time.monotonic() < deadline:
            self._subscription()
            # Poll instead of using threading.Event, whose lock a fork could copy in the locked state.
            time.sleep(0.01)
        return self._received is not None

    @property
    def connected(self) -> bool:
        """Whether the topic has been read to its end, and Kafka answered when last asked."""
        return not self._closed and self._subscription().connected

    def close(self) -> None:
        """Stops the thread. `choose` then returns the last baseline, since it cannot learn that a trial has ended."""
        self._closed = True
        if subscription := self._subscriptions.get(os.getpid()):
            subscription.close()

    def _subscription(self) -> Subscription:
        """Returns this process's subscription, since a fork copies no thread.

        The parent's subscription is kept but never touched, because it shares its sockets with the parent.
        """
        process = os.getpid()
        if process not in self._subscriptions:
            fresh = self._subscribe()
            if self._subscriptions.setdefault(process, fresh) is fresh:
                fresh.start()
        return self._subscriptions[process]

    def _receive(self, values: list[bytes | None]) -> None:
        # A message that is read again after a reconnection must not restart its ttl.
        if self._received and self._received.message.trial and values[-1] == self._received.data:
            return
        try:
            message = decode_directive(values[-1])
        except InputError as error:
            self._warn_once(f"cannot use a directive, so no trial runs: {error}")
            self._keep_last_baseline(values)
            return
        self._received = _Received(message, values[-1], time.monotonic())
        if message.trial and message.trial.expires_at <= time.time():
            self._warn_once("got a trial that has expired. Either adaptor has stopped, or the clocks disagree")
        else:
            self._last_warning = ""

    def _keep_last_baseline(self, values: list[bytes | None]) -> None:
        message = self._received.message if self._received else None
        for data in reversed(values):
            with contextlib.suppress(InputError):
                message = decode_directive(data)
                break
        if message:
            self._received = _Received(message.without_trial(), None, time.monotonic())

    def _warn_once(self, warning: str) -> None:
        if warning != self._last_warning:
            self._last_warning = warning
            log.warning("The client of study '%s' %s.", self._study, warning)


def _user_key(user: object) -> bytes:
    if user is not None:
        with contextlib.suppress(Exception):
            if isinstance(user, bytes | bytearray | memoryview):
                return bytes(user)
            return str.encode(user if isinstance(user, str) else str(user), errors="surrogatepass")
    # Not `random`, whose stream the system may have seeded, and which a fork would repeat.
    return os.urandom(16)
