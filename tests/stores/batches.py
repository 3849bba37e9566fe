"""Checkpoints to store, and what comes back."""

import json
import time

from adaptor.core.events import Events
from adaptor.errors import UnavailableError
from adaptor.stores.base import Checkpoint

TIME = 1_750_000_000.123456


def events(offsets, partition=0):
    bodies = [json.dumps({"y": offset / 2}).encode() for offset in offsets]
    return Events(bodies, ["t"] * len(bodies), [f"trips:{partition}:{offset}" for offset in offsets])


def raw(*bodies):
    return Events(list(bodies), ["t"] * len(bodies))


def checkpoint(batch, first=0, entries=(), first_entry=0, **rest):
    return Checkpoint(TIME, first, batch, batch.decoded.faults, first_entry, entries, **rest)


def joined(pages):
    whole = Events()
    for page in pages:
        whole.bodies += page.events.bodies
        whole.tags += page.events.tags
        whole.origins += page.events.origins
    return whole


def contents(store, study="s"):
    return joined(store.events(study)), store.journal(study), store.cursor(study)


def patiently(call, *arguments):
    """Repeats a call as a run does, for a server that is starting or short of CPU."""
    deadline = time.monotonic() + 90
    while True:
        try:
            return call(*arguments)
        except UnavailableError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.2)
