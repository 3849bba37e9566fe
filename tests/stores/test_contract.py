"""What every store must do."""

import json
import os
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import adaptor
from adaptor.core.events import Events
from adaptor.errors import AdaptorError
from adaptor.stores import open_store
from adaptor.stores.base import Deleted, EventsDeletedError
from stores.batches import TIME, checkpoint, contents, events, joined, patiently, raw
from systems import System, audit, eventually, listing, study

ODD_BODIES = [
    b'{"y": 1}',
    b'{ "y":0.50, "y" : 1e0 }\r\n',
    b'{"y": "text"}',
    b'{"y": {"z": [1, "a", null, true, {"b": 2}, [3]]}, "y.z": false, "y.z.w": 1}',
    b'{"y": NaN, "a": Infinity, "b": [-Infinity], "c": 1e999}',
    b'{"": 1, ".": 2, "a..b": 3, " ": 4, "c.": 5, ".d": 6, "_id": 7, "*": 8, "\\u0000": 9, "properties": {"": {}}}',
    b'{"wide": ' + b"9" * 400 + b"}",
    b'{"wider": ' + b"9" * 2000 + b"}",
    b'{"long": "' + "é".encode() * 40_000 + b'", "' + b"k" * 60_000 + b'": 1}',
    b'{"a":' * 150 + b"1" + b"}" * 150,
    b"[" * 5000,
    b'{"lone": "\\ud800"}',
    "\ufeff\u2028\U0001f697\x00\x7f".encode(),
    b"\xff\xfe\x00\xed\xa0\x80",
    b"",
    b"[1]",
    b"\x01" * 3_000_000,
    json.dumps({f"field{number}": number for number in range(5000)}).encode(),
]
WRITER = """
import json, random, sys, systems
from adaptor.core.events import Events
from adaptor.stores import open_store
from stores.batches import checkpoint, events, patiently
store = open_store(systems.study(store=json.loads(sys.argv[1])))
draw = random.Random(sys.argv[2])
with store.claim("s"):
    cursor, position, number = {"0": 0, "1": 0} | store.cursor("s"), store.count("s")[0], len(store.journal("s"))
    while True:
        partition, size = draw.choice("01"), draw.randint(100, 2500)
        batch = events(range(cursor[partition], cursor[partition] + size), partition)
        cursor[partition] += size
        patiently(store.append, "s", checkpoint(batch, position, [str(position + size)], number, cursor=cursor))
        position, number = position + size, number + 1
        print(position, flush=True)
"""


def test_reader_sees_each_checkpoint_at_once(table, connect):
    store, reader = connect(table), connect(table, create=False)
    with store.claim("s"):
        store.append("s", checkpoint(Events(), entries=["first"]))
        assert contents(reader) == (Events(), ["first"], {})
        store.append("s", checkpoint(events(range(3)), cursor={"a": 3, "b.c": 2**60}, first_entry=1))
        assert contents(reader) == (events(range(3)), ["first"], {"a": 3, "b.c": 2**60})
        store.append("s", checkpoint(events([3]), 3, ["second"], 1, cursor={"a": 4}))
        store.append("s", checkpoint(events([4]), 4, first_entry=2))
        assert reader.count("s") == (5, 0)
        assert contents(reader) == (events(range(5)), ["first", "second"], {"a": 4})
    assert list(next(reader.events("s")).times) == [TIME] * 5


def test_more_than_ten_thousand_come_back_in_order(table, connect):
    store, entries = connect(table), [json.dumps({"kind": "note", "n": number}) for number in range(10_500)]
    with store.claim("s"):
        patiently(store.append, "s", checkpoint(events(range(12_000)), entries=entries))
    patiently(store.archive, "s", TIME, events(range(10_500)))

    assert contents(store) == (events(range(12_000)), entries, {})
    assert joined(store.events("s", 1999)) == events(range(1999, 12_000))
    assert store.journal("s", 10_400) == entries[10_400:]
    assert [store.count("s", start) for start in (1, 12_000, 13_000)] == [(11_999, 0), (0, 0), (0, 0)]
    assert sorted(joined(store.archived("s")).origins) == sorted(events(range(10_500)).origins)


def test_odd_events_come_back_byte_for_byte(table, connect):
    store, batch = connect(table), raw(*ODD_BODIES)
    batch.tags[:3] = "", "007", "é\n\x00" * 20_000
    with store.claim("s"):
        patiently(store.append, "s", checkpoint(batch))
    patiently(store.archive, "s", TIME, Events(batch.bodies, batch.tags, events(range(len(batch))).origins))

    assert joined(store.events("s")) == batch
    assert [each for page in store.events("s") for each in page.rejections] == batch.decoded.faults
    assert store.count("s") == (len(batch), 7)
    assert sorted(joined(store.archived("s")).bodies) == sorted(ODD_BODIES)


def test_repeated_origin_replaces_no_event(table, connect):
    store = connect(table)
    batches = [Events([b"%d" % (2 * run), b"%d" % (2 * run + 1)], ["", ""], ["trips:0:0"] * 2) for run in range(2)]
    for run, batch in enumerate(batches):
        with store.claim("s"):
            store.append("s", checkpoint(batch, 2 * run))
    assert joined(store.events("s")).bodies == [b"0", b"1", b"2", b"3"]


def test_checkpoint_cannot_replace_what_is_stored(table, connect):
    store = connect(table)
    with store.claim("s"):
        store.append("s", checkpoint(events([0]), entries=["first"]))
        with pytest.raises(AdaptorError):
            store.append("s", checkpoint(events([1]), 1, ["another first"], cursor={"a": 1}))
    assert contents(store) == (events([0]), ["first"], {})


def test_studies_are_kept_apart(table, connect):
    store, names = connect(table), ["Router", "router", "_路由 */?#," + "x" * 600]
    for number, name in enumerate(names):
        with store.claim(name):
            store.append(name, checkpoint(events([0, number + 1]), entries=[name], cursor={"a": number}))
    with store.claim("only claimed"):
        store.archive("only archived", TIME, events([0]))

    assert store.studies() == sorted([*names, "only archived"])
    for number, name in enumerate(names):
        assert contents(store, name) == (events([0, number + 1]), [name], {"a": number})


def test_archive_keeps_each_origin_once(table, connect):
    one, other = connect(table), connect(table)
    one.archive("s", TIME, events([0, 1, 1]))
    other.archive("s", TIME + 1, events([1, 2]))
    with pytest.raises(AdaptorError, match="origin"):
        one.archive("s", TIME, raw(b"{}"))

    (page,) = one.archived("s")
    kept = sorted(zip(page.events.origins, page.times, strict=True))
    assert kept == [("trips:0:0", TIME), ("trips:0:1", TIME), ("trips:0:2", TIME + 1)]
    assert (one.count("s"), one.count_archived("s"), one.count_archived("t")) == ((0, 0), 3, 0)


def test_store_that_does_not_exist_reads_as_empty(table, connect, request):
    store = connect(table, create=False)

    assert contents(store) == (Events(), [], {})
    assert (store.count("s"), store.studies(), list(store.archived("s"))) == ((0, 0), [], [])
    assert not store.is_claimed("s")
    assert not list(Path().iterdir())
    if "prefix" in table:
        assert not request.getfixturevalue("client").indices.get(index=f"{table['prefix']}*")


@pytest.mark.usefixtures("long_lease")
def test_living_claim_is_refused_and_a_released_one_is_free(table, connect):
    one, other = connect(table), connect(table)
    with one.claim("s"):
        assert other.is_claimed("s")
        with pytest.raises(AdaptorError, match="Another adaptor is running the study 's'"), other.claim("s"):
            pass
        one.append("s", checkpoint(events([0])))
    assert not other.is_claimed("s")
    with other.claim("s"):
        other.append("s", checkpoint(events([1]), 1))
    assert joined(one.events("s")) == events([0, 1])


@pytest.mark.parametrize("table", ["sqlite", "elasticsearch"], indirect=True)
def test_killed_writers_leave_whole_checkpoints(table, connect, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent.parent), prepend=os.pathsep)
    store, draw = connect(table), random.Random(0)
    for run in range(3):
        command = [sys.executable, "-c", WRITER, json.dumps(table), str(run)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as writer:
            try:
                acknowledged = int(writer.stdout.readline())
                time.sleep(draw.uniform(0, 0.2))
            finally:
                writer.kill()
    eventually(lambda: not store.is_claimed("s"))  # The last pulse may still be on its way.
    stored, journal, cursor = contents(store)

    assert len(stored) == int(journal[-1]) == sum(cursor.values()) >= acknowledged
    for partition, end in cursor.items():
        read = [origin for origin in stored.origins if origin.startswith(f"trips:{partition}:")]
        assert read == events(range(end), partition).origins


def test_study_runs_and_resumes(table, connect):
    first, second = System(), System(seed=1)
    stopped = adaptor.run(listing(0.5, 0.1, store=table, limits={"events": 90}), first)
    result = adaptor.run(listing(0.5, 0.1, store=table), second)

    assert not stopped.promoted
    assert result.configuration == {"x": 0.1}
    assert [trial.samples for trial in result.trials[:2]] == [60, 60]
    assert [json.loads(body) for body in joined(connect(table).events("test")).bodies] == first.events + second.events
    assert result.events.accepted == len(first.events + second.events)


def test_actions_of_many_senders_get_a_number_each(table, connect):
    store = connect(table)
    assert store.actions("s") == []

    def send(sender):
        with closing(open_store(study(store=table), create=False)) as own:
            return [(own.send("s", action), action) for action in (f"{sender} é {number}" for number in range(8))]

    with ThreadPoolExecutor(3) as pool:
        numbers, actions = zip(*sorted(pair for sent in pool.map(send, "abc") for pair in sent), strict=True)
    assert numbers == tuple(range(24))
    assert (store.actions("s"), store.actions("s", 22), store.actions("t")) == (list(actions), list(actions[22:]), [])


def test_progress_stays_until_it_is_replaced(table, connect):
    store = connect(table)
    assert store.progress("s") == ""
    with store.claim("s"):
        for given, kept in (("one", "one"), ("", "one"), ("two", "two")):
            store.append("s", checkpoint(Events(), progress=given))
            assert store.progress("s") == kept


def test_a_study_of_histograms_is_stored_and_audited(table):
    noise = random.Random(0)
    tables = {"objective": {"metric": "y", "statistic": "p50"}, "sampling": {"samples": 5, "histograms": ["y"]}}
    tuned = listing(0.1, store=table, promotion={"enabled": False}, **tables)
    adaptor.run(tuned, lambda _: {"y": {"0.1": noise.randint(0, 9), "1": 40.5, "1.0e+03": 49, "+Inf": 50}})

    with closing(open_store(tuned, create=False)) as store:
        records = joined(store.events("test")).decoded.records
    assert {tuple(record["y"]) for record in records} == {("0.1", "1", "1.0e+03", "+Inf")}
    assert audit(tuned).ok


def delete_all(delete, *arguments):
    while delete(*arguments):
        pass


@pytest.mark.parametrize("table", ["sqlite", "memory"], indirect=True)
def test_old_events_are_deleted_and_the_rest_keep_their_positions(table, connect):
    store, reader = connect(table), connect(table, create=False)
    with store.claim("s"), store.claim("t"):
        store.append("t", checkpoint(events(range(3))))
        store.append("s", checkpoint(raw(b"bad", *[b"{}"] * 4), entries=["{}"], cursor={"0": 5}))
        store.append("s", replace(checkpoint(raw(b"{}", b"worse"), 5), time=TIME + 10))
        for position, moment, gone in ((7, TIME, 0), (2, TIME + 99, 2), (1, TIME + 99, 2), (7, TIME + 10, 5)):
            delete_all(store.delete_events, "s", position, moment)
            assert reader.deleted("s") == Deleted(gone)
        assert (reader.count("s"), reader.count("s", 3), reader.count("s", 6)) == ((7, 1), (4, 1), (1, 1))
        assert joined(reader.events("s", 5)).bodies == [b"{}", b"worse"]
        with pytest.raises(EventsDeletedError, match="before position 5"):
            list(reader.events("s", 4))

        delete_all(store.delete_events, "s", 7, TIME + 99)
        with pytest.raises(EventsDeletedError):
            list(reader.events("s"))
        store.append("s", checkpoint(raw(b"new"), 7))
    assert (joined(reader.events("s", 7)).bodies, reader.count("s")[0]) == ([b"new"], 8)
    assert (reader.journal("s"), reader.cursor("s"), reader.studies()) == (["{}"], {"0": 5}, ["s", "t"])
    assert (reader.deleted("t"), joined(reader.events("t"))) == (Deleted(), events(range(3)))


@pytest.mark.parametrize("table", ["sqlite", "memory"], indirect=True)
def test_old_archived_events_are_deleted_without_the_claim(table, connect):
    store = connect(table)
    for name, moment, offsets in (("t", 0, [0]), ("s", 10, [1, 2]), ("s", 0, [3, 4, 5])):
        store.archive(name, TIME + moment, events(offsets))
    delete_all(store.delete_archived, "s", TIME + 10)
    assert (store.deleted("s"), joined(store.archived("s"))) == (Deleted(archived=3), events([1, 2]))
    assert (store.deleted("t"), joined(store.archived("t"))) == (Deleted(), events([0]))


def test_deleted_study_reads_as_unknown_and_starts_from_nothing(table, connect):
    store = connect(table)
    for name in ("s", "s-2"):
        with store.claim(name):
            store.append(name, checkpoint(events(range(3)), entries=["{}"], cursor={"0": 3}, progress="{}"))
        store.archive(name, TIME, events([1]))
        store.send(name, "pause")
    with store.claim("s"):
        store.delete_study("s")

    store = connect(table)
    assert (store.studies(), contents(store), store.count("s")) == (["s-2"], (Events(), [], {}), (0, 0))
    assert (store.actions("s"), store.progress("s"), list(store.archived("s"))) == ([], "", [])
    assert contents(store, "s-2") == (events(range(3)), ["{}"], {"0": 3})
    assert (store.actions("s-2"), joined(store.archived("s-2"))) == (["pause"], events([1]))
    with store.claim("s"):
        store.append("s", checkpoint(events([7]), entries=["[]"]))
    assert (contents(store), store.deleted("s")) == ((events([7]), ["[]"], {}), Deleted())
