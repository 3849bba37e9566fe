"""The claim on a study, implemented as a lease.

The holder rewrites a small heartbeat document twice a second. Another run watches whether the document changes, so no
two clocks are compared. The heartbeat only decides who waits: the head decides who may write.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from uuid import uuid4

from adaptor.errors import AdaptorError, ClaimHeldError
from adaptor.stores.elasticsearch.head import Head, HeadIndex
from adaptor.stores.elasticsearch.server import READ_SECONDS, Server

HEARTBEAT_SECONDS = 0.5
LEASE_SECONDS = 7.0
PROBE_SECONDS = 3.0
"""How long `is_held` waits for a heartbeat."""
_POLL_SECONDS = 0.2
_REQUEST_SECONDS = 2.0


class Leases:
    def __init__(self, server: Server, heads: HeadIndex) -> None:
        self._server = server
        self._heads = heads

    @contextmanager
    def hold(self, study: str) -> Iterator[Head]:
        head = self._acquire(study)
        ended = threading.Event()
        thread = threading.Thread(target=self._send_heartbeats, args=(head, ended), name="adaptor-claim", daemon=True)
        thread.start()
        try:
            yield head
        finally:
            ended.set()
            thread.join()
            with suppress(AdaptorError):  # the next run then waits for the lease to expire
                self._release(head)

    def is_held(self, study: str) -> bool:
        return self._wait_until_free(study, PROBE_SECONDS, heartbeats=1) is None

    def _acquire(self, study: str) -> Head:
        # Require two heartbeats, because one could be a killed run's last request, arriving late.
        while (free := self._wait_until_free(study, LEASE_SECONDS, heartbeats=2)) is not None:
            if head := self._heads.replace(free.taken_by(uuid4().hex), READ_SECONDS):
                with suppress(AdaptorError):
                    self._delete_heartbeat(free)
                return head
        raise ClaimHeldError(f"Another adaptor is running the study '{study}' at {self._server.address}.")

    def _wait_until_free(self, study: str, timeout: float, heartbeats: int) -> Head | None:
        """Returns the head once it is released or has had no heartbeat for `timeout` seconds.

        Returns None after seeing `heartbeats` heartbeats, which show that the holder is alive.
        """
        last, silence, polled_at = None, 0.0, time.monotonic()
        while (head := self._heads.read(study)).holder is not None:
            heartbeat = self._server.documents(self._heads.index, [_heartbeat_id(head)])[0]
            observed, now = (head.holder, heartbeat and heartbeat["_seq_no"]), time.monotonic()
            # A slow server delays the holder's heartbeats too, so time spent waiting for it does not count.
            silence += min(now - polled_at, 3 * _POLL_SECONDS)
            if last is not None and observed != last:
                silence, heartbeats = 0.0, heartbeats - 1
            if not heartbeats:
                return None
            if silence >= timeout:
                break
            last, polled_at = observed, now
            time.sleep(_POLL_SECONDS)
        return head

    def _send_heartbeats(self, head: Head, ended: threading.Event) -> None:
        path = f"/{self._heads.index}/_doc/{_heartbeat_id(head)}"
        while not ended.wait(HEARTBEAT_SECONDS):
            with suppress(AdaptorError):
                self._server.request("PUT", path, {"pulse_of": head.study}, seconds=_REQUEST_SECONDS)

    def _release(self, acquired: Head) -> None:
        while (head := self._heads.read(acquired.study, _REQUEST_SECONDS)).holder == acquired.holder:
            if self._heads.replace(replace(head, holder=None)):
                break
        self._delete_heartbeat(acquired)

    def _delete_heartbeat(self, head: Head) -> None:
        if head.holder is not None:
            self._server.request("DELETE", f"/{self._heads.index}/_doc/{_heartbeat_id(head)}", seconds=_REQUEST_SECONDS)


def _heartbeat_id(head: Head) -> str:
    return f"pulse-{head.holder}"
