"""Events that span several indices, and their deletion."""

import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import adaptor
from adaptor.core.events import Events
from adaptor.errors import AdaptorError, ClaimLostError, InputError, UnavailableError
from adaptor.stores.base import Checkpoint, Deleted, EventsDeletedError
from adaptor.stores.elasticsearch.layout import study_key
from stores.batches import TIME, checkpoint, contents, events, joined, patiently
from stores.proxy import Request, fault
from stores.test_released_formats import released  # noqa: F401
from systems import System, X, audit, in_process, write_study

DAY = 86_400
on_both = pytest.mark.parametrize("product", ["elasticsearch", "opensearch"])


@pytest.fixture
def direct(connect, elastic):
    return connect(elastic | {"rollover_events": 4})


@pytest.fixture
def store(connect, elastic, link):
    """It reaches the server through the link."""
    return connect(elastic | {"url": link.url, "rollover_events": 4})


@pytest.fixture
def sizes(client, prefix):
    """The number of documents in each index of a kind, as Kibana would count them."""

    def sizes(kind="events"):
        client.indices.refresh(index=f"{prefix}-{kind}*")
        return [client.count(index=index)["count"] for index in sorted(client.indices.get(index=f"{prefix}-{kind}*"))]

    return sizes


def append(store, offsets, time=TIME, study="s"):
    store.append(study, Checkpoint(time, offsets[0], events(offsets), [None] * len(offsets), 0, []))


def archived(store):
    return sorted(int(origin.split(":")[2]) for origin in joined(store.archived("s")).origins)


def cut_off(link, marker, delivered=False, nth=1):
    """Loses the nth request that has `marker` in its first line, or that creates an index, or only its response."""
    seen = []

    def rule(request):
        if marker in request.requestline or (marker == "create index" and b'"aliases"' in request.body):
            seen.append(request)
            if len(seen) == nth:
                if delivered:
                    request.forward()
                return None
        return request.forward()

    link.rule = rule


def test_events_are_read_across_indices_and_runs(direct, sizes):
    for run in ([range(3)], [range(3, 4), range(4, 6)], [range(6, 12), range(12, 13)]):
        with direct.claim("s"):
            for offsets in run:
                append(direct, offsets)
    assert sizes() == [4, 2, 6, 1]
    assert joined(direct.events("s")) == events(range(13))
    assert joined(direct.events("s", 5)) == events(range(5, 13))
    assert (direct.count("s", 3), direct.studies()) == ((10, 0), ["s"])


@pytest.mark.parametrize(
    ("product", "setting", "days", "expected"),
    [
        ("elasticsearch", {"rollover_gb": 1e-7}, 2, [1, 1]),
        ("opensearch", {"rollover_gb": 1e-7}, 2, [1, 1]),
        ("elasticsearch", {"keep_days": 6}, 3, [2, 1]),
    ],
)
def test_size_and_retention_start_a_new_index_too(connect, elastic, sizes, setting, days, expected):
    store = connect(elastic | setting)
    with store.claim("s"):
        for day in range(days):
            append(store, [day], TIME + day * DAY)
            store.archive("s", TIME + day * DAY, events([day]))
    assert sizes() == sizes("archive") == expected


def test_checkpoint_that_fails_at_any_step_of_a_rollover_is_stored_once(store, link, sizes):
    failures = [("create index", 1), ("if_seq_no", 1), ("_bulk", 1), ("if_seq_no", 2)]
    with store.claim("s"):
        append(store, range(4))
        for number, ((marker, nth), delivered) in enumerate(itertools.product(failures, [False, True]), 1):
            offsets = range(4 * number, 4 * number + 4)
            cut_off(link, marker, delivered, nth)
            with pytest.raises(UnavailableError):
                append(store, offsets)
            append(store, offsets)
    assert (joined(store.events("s")), sizes()) == (events(range(36)), [4] * 9)


def test_run_that_ends_within_a_rollover_leaves_nothing_doubled(store, link, connect, elastic, sizes):
    with store.claim("s"):
        append(store, range(4))
        cut_off(link, "_bulk", delivered=True)
        with pytest.raises(UnavailableError):
            append(store, range(4, 7))
    resumed = connect(elastic)
    with resumed.claim("s"):
        append(resumed, range(4, 6))
    assert (joined(resumed.events("s")), sizes()) == (events(range(6)), [4, 2])


@on_both
def test_worker_that_missed_rollovers_doubles_nothing(direct, connect, elastic, sizes):
    late = connect(elastic)
    late.archive("s", TIME, events([0]))
    for offsets in (range(4), range(2, 8), range(7, 10)):
        direct.archive("s", TIME, events(offsets))
    late.archive("s", TIME, events(range(11)))
    assert archived(direct) == list(range(11))
    assert len(sizes("archive")) > 2
    assert sum(sizes("archive")) == 11


def test_write_that_is_overtaken_by_a_rollover_doubles_nothing(connect, elastic, link, direct, sizes):
    def overtake(request):
        if "_bulk" in request.path:
            link.rule = Request.forward
            direct.archive("s", TIME, events([4, 5]))
        return request.forward()

    slow = connect(elastic | {"url": link.url})
    slow.archive("s", TIME, events(range(4)))
    link.rule = overtake
    slow.archive("s", TIME, events([4, 5, 6]))
    assert (archived(direct), sizes("archive")) == (list(range(7)), [4, 3])


def test_worker_that_dies_at_any_step_of_a_rollover_doubles_nothing(link, direct, connect, elastic):
    late = connect(elastic)
    late.archive("s", TIME, events(range(4)))
    for last, marker in [(3, "create index"), (7, "_block"), (11, "_bulk")]:
        cut_off(link, marker, delivered=True)
        with pytest.raises(UnavailableError):
            connect(elastic | {"url": link.url, "rollover_events": 4}).archive("s", TIME, events([last, last + 1]))
        late.archive("s", TIME, events([last, last + 1]))
        direct.archive("s", TIME, events([last + 1, last + 2]))
        late.archive("s", TIME, events(range(last, last + 5)))
    assert archived(direct) == list(range(16))


def test_simultaneous_workers_store_each_origin_once(connect, elastic, sizes):
    def work(store):
        for first in range(0, 200, 20):
            patiently(store.archive, "s", TIME, events(range(first, first + 20)))

    stores = [connect(elastic | {"rollover_events": 60}) for _ in range(3)]
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(work, stores))
    assert archived(stores[0]) == list(range(200))
    assert len(sizes("archive")) > 2


def test_worker_that_starts_while_its_index_expires_loses_nothing(store, link, direct):
    def expire(request):
        if "-write/_mapping" in request.path:
            link.rule = Request.forward
            direct.delete_archived("s", TIME + 1)
        return request.forward()

    direct.archive("s", TIME, events([0]))
    link.rule = expire
    store.archive("s", TIME + 2, events([1]))
    assert (archived(direct), direct.deleted("s")) == ([1], Deleted(0, 1))


def test_block_that_is_no_rollover_is_an_outage(direct, client, prefix):
    direct.archive("s", TIME, events([0]))
    client.indices.put_settings(index=f"{prefix}-archive-*", body={"blocks.write": True})
    with pytest.raises(UnavailableError, match="cluster_block_exception"):
        direct.archive("s", TIME, events([1]))
    client.indices.put_settings(index=f"{prefix}-archive-*", body={"blocks.write": False})
    direct.archive("s", TIME, events([1]))
    assert archived(direct) == [0, 1]


@pytest.mark.parametrize("released", [(1, "elasticsearch")], indirect=True, ids=str)
def test_store_of_format_1_rolls_over_and_expires(released, direct):  # noqa: F811
    before, old = contents(direct, "service")[0], joined(direct.archived("service"))
    newest = max(time for page in direct.events("service") for time in page.times)
    with direct.claim("service"):
        added = Checkpoint(newest + DAY, len(before), events([0]), [None], len(direct.journal("service")), [])
        direct.append("service", added)
        assert joined(direct.events("service")).bodies == before.bodies + added.events.bodies
        for batch in (events(range(100, 104)), old):
            direct.archive("service", newest + DAY, batch)
        assert len(joined(direct.archived("service"))) == len(old) + 4

        direct.delete_events("service", len(before), newest)
        assert direct.deleted("service") == Deleted()
        direct.delete_events("service", len(before), newest + 1)
        direct.delete_archived("service", newest + 1)
    assert direct.deleted("service") == Deleted(len(before), len(old))
    assert joined(direct.events("service", len(before))) == added.events


def test_index_is_deleted_once_all_its_events_may_go(direct, sizes):
    with direct.claim("s"):
        for first in range(0, 12, 2):
            append(direct, range(first, first + 2), TIME + first)
        reading = direct.events("s")
        next(reading)
        for position, time, more, kept in [(3, 99, False, 0), (99, 2, False, 0), (11, 99, True, 4), (11, 99, False, 8)]:
            assert direct.delete_events("s", position, TIME + time) == more
            assert (direct.deleted("s").events, sum(sizes())) == (kept, 12 - kept)
        for pages in (reading, direct.events("s", 7)):
            with pytest.raises(EventsDeletedError, match="before position 8"):
                next(pages)
        assert not direct.delete_events("s", 12, TIME + 99)
        assert (sizes(), direct.count("s"), direct.studies()) == ([0], (12, 0), ["s"])
        append(direct, [12])
    assert joined(direct.events("s", 12)) == events([12])


@pytest.mark.parametrize(("marker", "delivered"), [("if_seq_no", False), ("if_seq_no", True), ("DELETE", False)])
def test_failed_deletion_of_events_does_not_stop_the_run_and_is_finished(store, link, sizes, marker, delivered):
    with store.claim("s"):
        append(store, range(4))
        append(store, [4], TIME + 2)
        cut_off(link, marker, delivered)
        with pytest.raises(UnavailableError):
            store.delete_events("s", 5, TIME + 1)
        append(store, [5], TIME + 2)
        assert not store.delete_events("s", 6, TIME + 1)
    assert (store.deleted("s"), sizes()) == (Deleted(4, 0), [2])


@on_both
def test_archive_expires_by_index_and_each_deletion_counts_once(direct, connect, elastic, sizes):
    def expire(store):
        while patiently(store.delete_archived, "s", TIME + 5):
            pass

    assert (direct.delete_archived("s", TIME), sizes("archive")) == (False, [])
    late = connect(elastic)
    for first in (0, 4, 8):
        (direct if first else late).archive("s", TIME + first, events(range(first, first + 4)))
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(expire, [connect(elastic) for _ in range(3)]))
    assert (direct.deleted("s"), archived(direct), sizes("archive")) == (Deleted(0, 8), [8, 9, 10, 11], [4])

    late.archive("s", TIME + 9, events([11, 12]))  # its index is gone
    assert sizes("archive") == [5]
    assert not direct.delete_archived("s", TIME + 10)
    assert (direct.deleted("s"), sizes("archive"), direct.studies()) == (Deleted(0, 13), [0], ["s"])


def fill(store, study):
    with store.claim(study):
        store.append(study, checkpoint(events(range(4)), entries=["a"], cursor={"p": 4}))
        store.append(study, checkpoint(events([4]), 4, first_entry=1))
    store.send(study, "pause")
    for offsets in (range(4), [4]):
        store.archive(study, TIME, events(offsets))


@on_both
def test_deleting_a_study_names_each_index_and_spares_those_that_begin_alike(store, link, client, prefix, sizes):
    other, copy = f"s-{study_key('s')}-000001", f"{prefix}-events-s-{study_key('s')}-restored"
    client.indices.create(index=copy, body={"mappings": {"_meta": {"adaptor_format": 2, "study": "s"}}})
    fill(store, other)
    before = set(client.indices.get(index=f"{prefix}-*"))
    fill(store, "s")
    # As `action.destructive_requires_name` does, which is off by default on OpenSearch.
    link.rule = lambda r: fault(400, "wildcard") if r.command == "DELETE" and "*" in r.path else r.forward()
    with store.claim("s"):
        store.delete_study("s")

    assert set(client.indices.get(index=f"{prefix}-*")) == before
    assert (store.studies(), sizes("journal"), sizes("actions")) == ([other], [1], [1])
    assert contents(store, other) == (events(range(5)), ["a"], {"p": 4})
    assert (contents(store), store.actions("s"), archived(store)) == ((Events(), [], {}), [], [])
    heads = client.search(index=f"{prefix}-studies")["hits"]["hits"]
    assert {each["_source"].get("study") or None for each in heads} == {other, None}
    with store.claim("s"):
        append(store, [0])
    assert contents(store) == (events([0]), [], {})


def test_deletion_that_is_cut_short_is_listed_and_can_be_finished(store, direct, link, sizes):
    fill(direct, "s")
    for marker, nth in [("-000001 ", 1), ("actions/_bulk", 1), ("if_seq_no", 2)]:
        with store.claim("s"):
            cut_off(link, marker, nth=nth)
            with pytest.raises(UnavailableError):
                store.delete_study("s")
        assert direct.studies() == ["s"]
    with direct.claim("s"):
        with pytest.raises(InputError, match="Finish it with `adaptor delete`"):
            append(direct, [0])
        direct.delete_study("s")
    assert direct.studies() == sizes() == sizes("archive") == []
    assert sizes("journal") == sizes("actions") == [0]


def test_ousted_run_cannot_bring_a_deleted_study_back(store, direct, link, sizes, monkeypatch):
    monkeypatch.setattr("adaptor.stores.elasticsearch.lease.LEASE_SECONDS", 1)
    with store.claim("s"):
        append(store, [0])
        link.rule = lambda request: None if "pulse" in request.path else request.forward()
        with direct.claim("s"):
            direct.delete_study("s")
        with pytest.raises(ClaimLostError):
            store.append("s", checkpoint(events([1]), 1, ["late"]))
    assert (direct.studies(), sizes(), sizes("journal")) == ([], [], [0])


@on_both
def test_study_rolls_over_expires_and_is_listed_and_deleted(elastic, direct, sizes):
    tables = {"name": "s", "parameters": {"x": X}, "objective": {"metric": "y"}, "sampling": {"samples": 20}}
    tables |= {"search": {"strategy": "list", "configurations": [{"x": 0.1}]}, "promotion": {"samples": 40}}
    system, tuned = System(), write_study(tables | {"store": elastic | {"rollover_events": 60}})
    assert adaptor.run(tuned, system).promoted
    assert len(sizes()) > 1
    assert (sum(sizes()), audit(tuned).ok, audit(tuned).unchecked) == (len(system.events), True, None)

    adaptor.run(tuned := write_study(tables | {"store": elastic | {"keep_days": 1e-12}}), system)
    assert (direct.deleted("s").events, sizes()) == (len(system.events), [0])
    assert audit(tuned).unchecked
    assert [each["name"] for each in json.loads(in_process("list", "study.toml", "--json"))["studies"]] == ["s"]
    in_process("delete", "study.toml", "--yes")
    assert direct.studies() == sizes() == []


def test_index_that_vanishes_under_a_run_is_reported(direct, client, prefix, sizes):
    with direct.claim("s"):
        client.indices.delete(index=f"{prefix}-events-s-{study_key('s')}")
        with pytest.raises(AdaptorError, match="has lost the index"):
            append(direct, [0])
    assert sizes() == []
