"""What Kibana sees, and indices that adaptor may not use."""

import json

import pytest

from adaptor.core.directive import TagMeaning
from adaptor.core.events import Events
from adaptor.errors import AdaptorError, InputError
from adaptor.stores.base import FORMAT
from stores.batches import TIME, checkpoint, events, joined, patiently, raw
from stores.proxy import fault

on_both = pytest.mark.parametrize("product", ["elasticsearch", "opensearch"])


@pytest.fixture
def search(client, prefix):
    def search(kind="events", **body):
        client.indices.refresh(index=f"{prefix}-{kind}*")
        return client.search(index=f"{prefix}-{kind}*", body=body)

    return search


@on_both
def test_events_can_be_searched_and_aggregated(connect, elastic, search):
    bodies = [b'{"y": "n/a"}', b'{"y": 1}', b'{"y": 0.5, "car": {"ids": ["a", "b"], "smart": true}}', b"{"]
    batch = Events(bodies, ["old", "new", "new", "new"], events(range(4)).origins)
    sources = {"old": TagMeaning("baseline", {"x": 1}), "new": TagMeaning("candidate", {"x": 0.25, "gc": "g1"}, 3, 0)}
    store = connect(elastic)
    with store.claim("s"):
        store.append("s", checkpoint(batch, entries=['{"kind": "promoted", "why": "faster"}'], sources=sources))

    def positions(query):
        return [
            hit["_source"]["position"]
            for hit in search(query={"query_string": {"query": query}}, sort="position")["hits"]["hits"]
        ]

    sums = {name: {"sum": {"field": name}} for name in ("event.number.y", "configuration.number.x")}
    found = search(aggs=sums | {"when": {"max": {"field": "@timestamp"}}})["aggregations"]
    assert [found[name]["value"] for name in (*sums, "when")] == [1.5, 1.75, round(TIME * 1000)]
    assert positions("study:s AND arm:candidate AND trial:3 AND step:0 AND configuration.text.gc:g1") == [1, 2, 3]
    assert positions("event.number.y:<0.7 AND event.text.car.ids:b AND event.flag.car.smart:true") == [2]
    assert positions('event.text.y:"n/a" AND tag:old AND origin:"trips:0:0"') == [0]
    assert positions('rejection:"it is not valid JSON"') == [3]
    assert search(sort="position")["hits"]["hits"][1]["_id"].endswith(":trips:0:1")
    assert (
        len(search("journal", query={"query_string": {"query": "kind:promoted AND entry:faster"}})["hits"]["hits"]) == 1
    )


@on_both
def test_flood_of_names_leaves_the_common_and_the_later_fields_searchable(connect, elastic, search):
    store = connect(elastic)
    flood = raw(*(json.dumps({f"user{number}": 1, "y": 0.5, "": 1}).encode() for number in range(3000)))
    with store.claim("s"):
        patiently(store.append, "s", checkpoint(flood))
        patiently(store.append, "s", checkpoint(raw(b'{"later": 2}'), 3000))

    sums = search(aggs={name: {"sum": {"field": f"event.number.{name}"}} for name in ("y", "later")})["aggregations"]
    assert (sums["y"]["value"], sums["later"]["value"]) == (1500, 2)
    assert joined(store.events("s")).bodies[:3000] == flood.bodies


@on_both
def test_index_that_takes_no_more_fields_takes_events(connect, elastic, client, prefix):
    store = connect(elastic)
    with store.claim("s"):
        client.indices.put_settings(index=f"{prefix}-events-*", body={"mapping.total_fields.limit": 20})
        batch = raw(json.dumps(dict.fromkeys("abcdefghijklmnopqrstuvwxyz", 1)).encode())
        store.append("s", checkpoint(batch))
    assert joined(store.events("s")) == batch


@pytest.mark.parametrize(
    ("meta", "message"),
    [({"adaptor_format": FORMAT + 1}, f"format {FORMAT + 1}.*Upgrade"), ({}, "not made by adaptor")],
)
def test_index_that_is_not_ours_is_refused_untouched(connect, elastic, client, prefix, meta, message):
    client.indices.create(index=f"{prefix}-journal", mappings={"_meta": meta})
    before = client.indices.get(index=f"{prefix}-*").body
    with pytest.raises(InputError, match=message):
        connect(elastic)
    assert client.indices.get(index=f"{prefix}-*").body == before


@pytest.mark.parametrize(("product", "sums"), [("elasticsearch", [1, 2, 4, 8, 16]), ("opensearch", [1, 0, 4, 0, 16])])
def test_name_that_is_both_a_value_and_an_object_costs_no_other_field(connect, elastic, search, sums):
    one, other = connect(elastic), connect(elastic)
    bodies = [b"{}", b'{"a": 1, "b": {"c": 4}}', b'{"a": {"b": 2}, "b": 8, "later": 16}']
    for offset, (worker, body) in enumerate(zip([other, one, other], bodies, strict=True)):
        worker.archive("s", TIME, Events([body], ["t"], events([offset]).origins))

    names = "a", "a.b", "b.c", "b", "later"
    found = search("archive", aggs={name: {"sum": {"field": f"event.number.{name}"}} for name in names})
    assert [found["aggregations"][name]["value"] for name in names] == sums
    assert sorted(joined(one.archived("s")).bodies) == sorted(bodies)


@on_both
def test_single_node_is_green_and_a_second_node_would_get_a_replica(connect, elastic, client, prefix):
    store = connect(elastic)
    with store.claim("s"):
        store.archive("s", TIME, events([0]))
    assert client.cluster.health(index=f"{prefix}-*", wait_for_status="green")["active_primary_shards"] == 5
    settings = [each["settings"]["index"] for each in client.indices.get(index=f"{prefix}-*").values()]
    assert {each["auto_expand_replicas"] for each in settings} == {"0-1"}


def test_server_with_the_limits_of_serverless_stores_and_rolls_over(connect, elastic, link, client, prefix):
    """Serverless Elasticsearch cannot be run here, so the proxy refuses what its documentation excludes."""

    def serverless(request):
        if refused := [key for key in ("number_of_", "auto_expand_replicas") if key.encode() in request.body]:
            reason = f"Settings [index.{refused[0]}] are not available when running in serverless mode"
            return fault(400, "illegal_argument_exception", reason)
        return fault(410, "api_not_available_exception") if "/_stats" in request.path else request.forward()

    link.rule = serverless
    store = connect(elastic | {"url": link.url, "rollover_events": 2})
    with store.claim("s"):
        for offset in range(3):
            store.append("s", checkpoint(events([offset]), offset))
    assert joined(store.events("s")) == events(range(3))
    assert len(client.indices.get(index=f"{prefix}-events-*")) == 2


def test_deleted_event_is_reported(connect, elastic, client, search):
    store = connect(elastic)
    with store.claim("s"):
        store.append("s", checkpoint(events(range(3))))
    hit = search()["hits"]["hits"][1]
    client.delete(index=hit["_index"], id=hit["_id"], refresh=True)
    with pytest.raises(AdaptorError, match="has lost events of 's'"):
        list(store.events("s"))


def test_events_without_their_head_are_left_alone(connect, elastic, client, prefix, search):
    store = connect(elastic)
    with store.claim("s"):
        store.append("s", checkpoint(events(range(3))))
    client.indices.delete(index=f"{prefix}-studies")
    with pytest.raises(AdaptorError, match="lost its record of 's'"), connect(elastic).claim("s"):
        pass
    assert search()["hits"]["total"]["value"] == 3
