"""The claim on a study.

The holder rewrites a small document, its pulse, twice a second. Another run watches whether that changes,
so no clock is compared with another. The pulse only decides who waits: the head decides who may write.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from uuid import uuid4

from adaptor.errors import AdaptorError, ClaimHeldError
from adaptor.stores.elasticsearch.head import Head, Heads
from adaptor.stores.elasticsearch.server import READ_SECONDS, Server

PULSE_SECONDS = 0.5
LEASE_SECONDS = 7.0
GLANCE_SECONDS = 3.0
_LOOK_SECONDS = 0.2
_REQUEST_SECONDS = 2.0


class Leases:
    def __init__(self, server: Server, heads: Heads) -> None:
        self._server = server
        self._heads = heads

    @contextmanager
    def hold(self, study: str) -> Iterator[Head]:
        head = self._take(study)
        ended = threading.Event()
        thread = threading.Thread(target=self._beat, args=(head, ended), name="adaptor-claim", daemon=True)
        thread.start()
        try:
            yield head
        finally:
            ended.set()
            thread.join()
            with suppress(AdaptorError):  # the next run then waits the lease out
                self._release(head)

    def is_held(self, study: str) -> bool:
        return self._free_head(study, GLANCE_SECONDS, pulses=1) is None

    def _take(self, study: str) -> Head:
        # One pulse could be a killed run's last request, arriving late.
        while (free := self._free_head(study, LEASE_SECONDS, pulses=2)) is not None:
            if head := self._heads.replace(free.taken_by(uuid4().hex), READ_SECONDS):
                with suppress(AdaptorError):
                    self._forget_pulse(free)
                return head
        raise ClaimHeldError(f"Another adaptor is running the study '{study}' at {self._server.address}.")

    def _free_head(self, study: str, patience: float, pulses: int) -> Head | None:
        """The head once it is released or its holder has been silent, or None after this many pulses."""
        last, silence, looked = None, 0.0, time.monotonic()
        while (head := self._heads.read(study)).holder is not None:
            pulse = self._server.documents(self._heads.index, [_pulse_id(head)])[0]
            sign, now = (head.holder, pulse and pulse["_seq_no"]), time.monotonic()
            # While the server keeps us waiting it keeps the holder waiting too, so that time does not count.
            silence += min(now - looked, 3 * _LOOK_SECONDS)
            if last is not None and sign != last:
                silence, pulses = 0.0, pulses - 1
            if not pulses:
                return None
            if silence >= patience:
                break
            last, looked = sign, now
            time.sleep(_LOOK_SECONDS)
        return head

    def _beat(self, head: Head, ended: threading.Event) -> None:
        path = f"/{self._heads.index}/_doc/{_pulse_id(head)}"
        while not ended.wait(PULSE_SECONDS):
            with suppress(AdaptorError):
                self._server.request("PUT", path, {"pulse_of": head.study}, seconds=_REQUEST_SECONDS)

    def _release(self, held: Head) -> None:
        while (head := self._heads.read(held.study, _REQUEST_SECONDS)).holder == held.holder:
            if self._heads.replace(replace(head, holder=None)):
                break
        self._forget_pulse(held)

    def _forget_pulse(self, head: Head) -> None:
        if head.holder is not None:
            self._server.request("DELETE", f"/{self._heads.index}/_doc/{_pulse_id(head)}", seconds=_REQUEST_SECONDS)


def _pulse_id(head: Head) -> str:
    return f"pulse-{head.holder}"
