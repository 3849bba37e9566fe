"""How much of the disk an SQLite store takes, and how it gives that back."""

import random
import shutil
import time
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import adaptor
from adaptor.stores import open_store
from adaptor.stores.base import FORMAT
from stored_formats import load
from stores.batches import TIME, checkpoint, joined, raw
from systems import audit, journal, stored, study

RELEASED = Path(__file__).parents[1] / "released"


def opened():
    return closing(open_store(study(store={"path": "adaptor.db"})))


def size():
    return Path("adaptor.db").stat().st_size


def batch(count, length):
    return raw(*[random.Random(0).randbytes(length)] * count)


@pytest.mark.parametrize("length", [1000, 2048, 4096, 6000])
def test_event_takes_little_more_than_its_size(length):
    with opened():
        pass
    empty = size()
    with opened() as store:
        for first in range(0, 500, 50):
            store.append("s", checkpoint(batch(50, length), first))
    assert (size() - empty) / 500 < 1.2 * length


@pytest.mark.parametrize("released", [False, True])
def test_file_stops_growing_under_retention(released):
    if released:
        shutil.copy(RELEASED / "format-1" / "adaptor.db", ".")
    sizes = []
    for day in range(12):
        with opened() as store:
            events = batch(2000, 100)
            store.append("s", replace(checkpoint(events, 2000 * day), time=TIME + day))
            store.archive(
                "s", TIME + day, replace(events, origins=[f"t:0:{10**6 + 2000 * day + n}" for n in range(2000)])
            )
            while store.delete_events("s", 10**9, TIME + day - 2) | store.delete_archived("s", TIME + day - 2):
                pass
        sizes.append(size())
    assert sizes[-1] < 1.05 * sizes[5]
    assert stored("PRAGMA user_version", "adaptor.db") == [(FORMAT,)]


def test_one_call_deletes_a_bounded_number_of_bytes():
    with opened() as store:
        store.append("s", checkpoint(batch(10, 1_000_000)))
        assert store.delete_events("s", 10, TIME + 1)
        assert store.deleted("s").events == 4


def test_deleting_a_study_shrinks_the_file():
    with opened() as store:
        store.append("s", checkpoint(batch(3000, 4096)))
        store.append("t", checkpoint(batch(10, 4096)))
        with store.claim("s"):
            store.delete_study("s")
        assert joined(store.events("t")) == batch(10, 4096)
    assert size() < 600_000


def test_released_store_goes_on_with_retention():
    shutil.copytree(RELEASED / "format-1", Path(), dirs_exist_ok=True)
    tuned = load("service")
    changes = {"store": tuned.store.model_copy(update={"keep_days": 1e-12})}
    tuned = tuned.model_copy(update=changes | {"limits": tuned.limits.model_copy(update={"events": 120})})
    adaptor.run(tuned, lambda each: {"ms": 20 * each["ttl"], "error": False, "load": 50})
    found = audit(tuned)
    assert (found.mismatch, found.unchecked.trials > 0) == (None, True)
    assert audit(load("sweep")).unchecked is None


def test_audit_of_the_first_rules_can_begin_at_any_trial():
    shutil.copy(RELEASED / "rules-1" / "adaptor.db", ".")
    with opened() as store:
        for name in store.studies():
            tuned = study(name=name, store={"path": "adaptor.db"})
            for entry in journal(tuned, "trial_started")[:3]:
                while store.delete_events(name, entry["at"]["position"] + 1, time.time()):
                    pass
                assert audit(tuned).mismatch is None
