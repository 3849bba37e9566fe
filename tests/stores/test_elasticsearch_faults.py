"""Outages, lost answers and takeovers."""

import time
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from adaptor.core.events import Events
from adaptor.errors import AdaptorError, ClaimLostError, UnavailableError
from adaptor.stores.elasticsearch.layout import study_key
from adaptor.stores.elasticsearch.lease import LEASE_SECONDS
from stores.batches import checkpoint, contents, events, joined, patiently
from stores.proxy import Request, fault


@pytest.fixture
def store(connect, elastic, link):
    """It reaches the server through the link."""
    return connect(elastic | {"url": link.url})


@pytest.fixture
def direct(connect, elastic):
    return connect(elastic)


def in_kibana(client, index, field):
    client.indices.refresh(index=index)
    return [hit["_source"][field] for hit in client.search(index=index, sort="@timestamp", size=99)["hits"]["hits"]]


def lose_commit(request):
    return None if request.is_commit else request.forward()


def lose_answer_to_commit(request):
    answer = request.forward()
    return None if request.is_commit else answer


def refuse_bulk(request):
    if "_bulk" not in request.path:
        return request.forward()
    lines = request.body.splitlines()[::2]
    rejected = fault(429, "es_rejected_execution_exception")[1]
    return 200, {"errors": True, "items": [{line.split(b'"')[1].decode(): rejected} for line in lines]}


def test_partly_rejected_bulk_is_completed(store, link, monkeypatch):
    monkeypatch.setattr("adaptor.stores.elasticsearch.bulk.WRITE_SECONDS", 60)
    sizes = []

    def accept_forty(request):
        if "_bulk" not in request.path:
            return request.forward()
        lines = request.body.splitlines(keepends=True)
        sizes.append(len(lines) // 2)
        items = request.forward(b"".join(lines[:80]))[1]["items"] + refuse_bulk(request)[1]["items"][40:]
        return 200, {"errors": len(lines) > 80, "items": items}

    link.rule = accept_forty
    with store.claim("s"):
        store.append("s", checkpoint(events(range(99)), entries=["entry"]))
    assert sizes == [100, 60, 20]
    assert contents(store) == (events(range(99)), ["entry"], {})


@pytest.mark.parametrize(("rule", "committed"), [(lose_commit, 0), (lose_answer_to_commit, 1), (refuse_bulk, 0)])
def test_failed_checkpoint_is_whole_or_absent_and_can_be_repeated(store, direct, link, rule, committed):
    given, whole = checkpoint(events(range(9)), entries=["a"], cursor={"p": 9}), (events(range(9)), ["a"], {"p": 9})
    with store.claim("s"):
        link.rule = rule
        with pytest.raises(UnavailableError):
            store.append("s", given)
        assert contents(direct) == (whole if committed else (Events(), [], {}))
        link.rule = Request.forward
        with pytest.raises(AdaptorError, match="given again"):
            store.append("s", checkpoint(events([20])))
        store.append("s", given)
        assert contents(direct) == whole
        store.append("s", checkpoint(events([9]), 9, first_entry=1))
    assert direct.count("s") == (10, 0)


def test_ousted_run_stores_nothing(store, direct, link, client, prefix):
    with store.claim("s"):
        store.append("s", checkpoint(events([0]), entries=["old"]))
        link.rule = lose_commit
        uncommitted = checkpoint(events([1, 2, 3, 4]), 1, ["never", "ever"], 1, cursor={"p": 5})
        with pytest.raises(UnavailableError):
            store.append("s", uncommitted)
        link.rule = lambda _: None
        with direct.claim("s"):
            assert in_kibana(client, f"{prefix}-events-*", "position") == [0]
            direct.append("s", checkpoint(events([7, 3]), 1, ["new"], 1))
            link.rule = Request.forward
            with pytest.raises(ClaimLostError):
                store.append("s", uncommitted)
            direct.append("s", checkpoint(events([1]), 3, first_entry=2))
    assert contents(direct) == (events([0, 7, 3, 1]), ["old", "new"], {})
    assert sorted(in_kibana(client, f"{prefix}-events-*", "position")) == [0, 1, 2, 3]
    assert sorted(in_kibana(client, f"{prefix}-journal", "entry")) == ["new", "old"]


def test_what_an_ousted_run_could_not_clear_away_is_not_read(store, direct, link):
    with store.claim("s"):
        link.rule = lambda _: None
        with direct.claim("s"):
            direct.append("s", checkpoint(events([7]), entries=["new"]))
            link.rule = lambda request: (
                None if "_search" in request.path or "pulse" in request.path else request.forward()
            )
            with pytest.raises(ClaimLostError):
                store.append("s", checkpoint(events([1, 2, 3]), entries=["never", "ever"]))
            direct.append("s", checkpoint(events([3, 8]), 1, first_entry=1))
            assert contents(direct) == (events([7, 3, 8]), ["new"], {})


@pytest.mark.usefixtures("long_lease")
def test_one_of_several_simultaneous_runs_gets_the_claim(connect, elastic):
    stores, start, end = [connect(elastic) for _ in range(3)], Barrier(3), Barrier(3, timeout=60)

    def try_claim(store):
        start.wait()
        try:
            with store.claim("s"):
                end.wait()
                return "held"
        except AdaptorError as error:
            end.wait()
            return str(error)[:15]

    with ThreadPoolExecutor(3) as threads:
        assert sorted(threads.map(try_claim, stores)) == ["Another adaptor", "Another adaptor", "held"]


def test_claim_and_events_outlast_a_hang_and_a_restart(own_elasticsearch, elasticsearch_patience, connect):
    server, table = own_elasticsearch, {"type": "elasticsearch", "url": own_elasticsearch.url}
    store, other = patiently(connect, table), connect(table)
    with store.claim("s"):
        patiently(store.append, "s", checkpoint(events(range(5))))
        for first, fail, mend in [(5, server.pause, server.resume), (10, server.stop, server.start)]:
            given = checkpoint(events(range(first, first + 5)), first)
            patience, elasticsearch_patience.seconds = elasticsearch_patience.seconds, 0
            fail()
            try:
                with pytest.raises(UnavailableError, match="does not answer"):
                    store.append("s", given)
                time.sleep(LEASE_SECONDS if first == 5 else 0)
            finally:
                elasticsearch_patience.seconds = patience
                mend()
            patiently(store.append, "s", given)
            with pytest.raises(AdaptorError, match="Another adaptor"), other.claim("s"):
                pass
    assert joined(other.events("s")) == events(range(15))


def test_replica_that_is_behind_is_no_takeover(store, direct, link):
    given, stale = checkpoint(events(range(3))), []

    def remember_head(request):
        answer = request.forward()
        stale.append(answer)
        return answer

    with store.claim("s"):
        link.rule = lambda request: remember_head(request) if "_mget" in request.path else request.forward()
        store.cursor("s")
        link.rule = lose_answer_to_commit
        with pytest.raises(UnavailableError):
            store.append("s", given)
        link.rule = lambda request: stale[0] if "studies/_mget" in request.path else request.forward()
        with pytest.raises(UnavailableError, match="not yet copied"):
            store.append("s", given)
        link.rule = Request.forward
        store.append("s", given)
    assert direct.count("s") == (3, 0)


def test_study_that_was_resumed_very_often_can_be_read_and_resumed(store, direct, link, client, prefix):
    runs, index = 250, f"{prefix}-events-s-{study_key('s')}"
    with direct.claim("s"):
        pass
    # What so many runs of one event each would leave, and two events that were never committed.
    places = [*((place + 1, place) for place in range(runs)), (1, 150), (7, runs + 5)]
    documents = [{"epoch": e, "position": p, "raw": str(p), "tag": "t", "time": 0.0} for e, p in places]
    client.bulk(index=index, operations=[line for document in documents for line in ({"index": {}}, document)])
    starts = [{"epoch": place + 1, "events": place, "entries": 0} for place in range(runs)]
    client.update(index=f"{prefix}-studies", id=study_key("s"), doc={"events": runs, "epoch": runs, "starts": starts})

    # The real limit grows with the server's heap, and takes thousands of runs to reach.
    link.rule = lambda r: fault(400, "too_many_clauses") if r.body.count(b'"term"') > 200 else r.forward()
    with store.claim("s"):
        assert store.count("s", 10) == (runs - 10, 0)
        assert joined(store.events("s")).bodies == [b"%d" % place for place in range(runs)]
    client.indices.refresh(index=index)
    assert client.count(index=index)["count"] == runs
