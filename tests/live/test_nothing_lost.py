"""Kills and outages, against real servers."""

import json
import signal
import sqlite3
from contextlib import closing, suppress

import pytest
from kafka import KafkaProducer, errors

import adaptor
from adaptor.stores import open_store
from kills import assert_all_stored_once, assert_kills_lose_nothing
from live_system import Service, Site, begin, stored_events
from systems import eventually, journal

pytestmark = pytest.mark.usefixtures("kafka_patience")

ENDLESS = {"sampling": {"samples": 10**6}}


@pytest.mark.parametrize("kind", ["sqlite", "elasticsearch"])
def test_twenty_kills_lose_nothing_and_the_share_never_jumps(site, kind, request):
    store = {"type": kind}
    if kind == "elasticsearch":
        store |= {"url": request.getfixturevalue("elasticsearch_url"), "prefix": site.name}
    assert_kills_lose_nothing(site, store, kills=20)


@pytest.mark.parametrize("client", ["kafka-python", "confluent"])
def test_broker_restart(own_kafka, client):
    with Site(own_kafka.servers) as site:
        study = site.study(target={"expiry": 4, "client": client}, **ENDLESS)
        begin(study)
        service, process = Service(site), site.spawn()
        eventually(service.on_trial)

        own_kafka.stop()
        eventually(lambda: not service.on_trial())
        eventually(lambda: any("Kafka at" in entry["reason"] for entry in journal(study, "held")))
        own_kafka.start()
        eventually(service.on_trial)

        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143
        assert_all_stored_once(study, service)


def test_directive_that_is_not_acknowledged_starts_no_trial(site):
    with site.admin() as admin:
        # Room for the baseline's directive, but not for a trial's.
        admin.create_topics({site.commands: {"configs": {"max.message.bytes": "260"}}}, wait_for_metadata=True)
    service = Service(site)

    with pytest.raises(adaptor.AdaptorError, match="refused a message"):
        adaptor.run(site.study())
    assert set(service.served) == {0.9}
    assert not any("candidate" in tag for _, tag, _ in stored_events(site.study()))


def test_elasticsearch_away_for_a_while(site, own_elasticsearch):
    study = site.study(store={"type": "elasticsearch", "url": own_elasticsearch.url}, **ENDLESS)
    begin(study)
    service, process = Service(site), site.spawn()
    eventually(service.on_trial)

    own_elasticsearch.stop()
    eventually(lambda: site.directives()[-1]["trial"] is None)
    own_elasticsearch.start()
    eventually(lambda: site.directives()[-1]["trial"] is not None)

    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 143
    assert_all_stored_once(study, service)


def test_sqlite_locked_for_a_while(site):
    study = site.study(**ENDLESS)
    begin(study)
    service, process = Service(site), site.spawn()
    eventually(service.on_trial)

    with closing(sqlite3.connect(".adaptor/adaptor.db", timeout=30)) as other:
        other.execute("BEGIN IMMEDIATE")
        eventually(lambda: site.directives()[-1]["trial"] is None)
    eventually(service.on_trial)

    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 143
    assert_all_stored_once(study, service)


def test_two_workers_one_killed(site):
    workers = {"topic": f"{site.name}-sample", "fraction": 0.25}
    study = site.study(target={"workers": workers}, rollout={"steps": [0.5]}, sampling={"samples": 300})

    def members():
        with site.admin() as admin, suppress(errors.RetriableError):
            group = admin.describe_groups([f"adaptor-{workers['topic']}"])[f"adaptor-{workers['topic']}"]
            return len(group["members"]) if group["group_state"] == "Stable" else 0

    def archived():
        with closing(open_store(study, create=False)) as store:
            return [body for page in store.archived(study.name) for body in page.events.bodies]

    first, second = site.spawn("worker"), site.spawn("worker")
    eventually(lambda: members() == 2)
    begin(study)
    service, loop = Service(site), site.spawn()
    eventually(lambda: len(stored_events(study)) > 200)
    with KafkaProducer(bootstrap_servers=site.servers, compression_type="gzip", max_request_size=5_000_000) as producer:
        for number in range(12):
            service.sent.append(json.dumps({"n": -1 - number, "oversized": "a" * 1_500_000}).encode())
            producer.send(site.topics[1], service.sent[-1])
    first.kill()
    assert loop.wait(200) == 0
    service.stop()
    eventually(lambda: len(archived()) >= len(service.sent))
    second.send_signal(signal.SIGTERM)
    second.wait(60)
    # As a worker does that dies between passing events on and acknowledging them.
    for record in site.read(workers["topic"])[-20:]:
        site.producer.send(workers["topic"], record.value, headers=record.headers).get(30)
    adaptor.run(study)  # It has its verdict, and ends when it has caught up.

    assert sorted(archived()) == sorted(service.sent)
    sampled = [body for body, _, _ in stored_events(study)]
    assert len(sampled) == len(set(sampled)) == len({record.value for record in site.read(workers["topic"])})
    assert len(sampled) / len(service.sent) == pytest.approx(0.25, abs=0.03)
    assert journal(study, "promoted")


def test_topics_that_are_made_anew_store_nothing_twice(site, client):
    study = site.study(target=client, **ENDLESS)
    begin(study)
    site.spawn()
    sent = []
    for size in (300, 200):
        with KafkaProducer(bootstrap_servers=site.servers) as producer:
            for _ in range(size):
                sent.append(b"%d" % len(sent))
                producer.send(site.topics[1], sent[-1])
        eventually(lambda: {body for body, _, _ in stored_events(study)} == set(sent))
        if size == 300:
            with site.admin() as admin:
                admin.delete_topics([site.topics[1], site.commands])
                eventually(lambda: site.topics[1] not in admin.list_topics())
                admin.create_topics([site.topics[1]], wait_for_metadata=True)

    with site.admin() as admin:
        eventually(lambda: site.commands in admin.list_topics())
    assert len(stored_events(study)) == len(sent)
