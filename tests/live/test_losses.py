"""Events that Kafka drops before they are read, and how the user hears of it."""

from contextlib import closing
from functools import cache

import pytest
from kafka import KafkaProducer, TopicPartition

from adaptor.errors import InputError
from adaptor.targets.kafka import consumer as feeds
from adaptor.targets.kafka import lag
from adaptor.targets.kafka.cluster import KafkaCluster
from adaptor.targets.kafka.consumer import open_reader
from adaptor.targets.kafka.settings import KafkaSettings, settings_of
from crowdnav.reporter import Reporter
from kafka_losses import Loop, archived, send, with_workers, work_until
from systems import eventually

pytestmark = pytest.mark.usefixtures("kafka_patience")


def delete_before(site, offset):
    with site.admin() as admin:
        admin.delete_records({TopicPartition(site.topics[1], 0): offset})


def make_anew(site):
    with site.admin() as admin:
        admin.delete_topics(site.topics[1:])
        eventually(lambda: site.topics[1] not in admin.list_topics())
        admin.create_topics(site.topics[1:], wait_for_metadata=True)


def test_workers_report_deleted_events_and_a_forgotten_group(site):
    study = with_workers(site)
    loop = Loop(site, study)
    assert work_until(study, lambda: archived(study), first=lambda: send(site, b"first")) == []
    send(site, b"gone", b"gone", b"kept")
    delete_before(site, 3)

    said = work_until(study, lambda: b"kept" in archived(study))
    assert said == [f"Kafka deleted up to 2 events in partition 0 of {site.topics[1]} before they were read."]
    assert loop.read_until(b"kept") == [b"first", b"kept"]
    assert loop.notes == said

    with site.admin() as admin:
        group = settings_of(study).workers.group_id
        # Kafka refuses until the last member has left.
        eventually(lambda: admin.delete_groups([group]) is not None and not admin.list_group_offsets(group)[group])
    said = work_until(study, lambda: b"last" in archived(study), first=lambda: send(site, b"last"))
    assert "Events that came since they last ran are missing" in said[0]
    assert loop.read_until(b"last") == [b"last"]
    assert loop.notes[1:] == said


def test_events_deleted_between_two_probes_are_reported(site, client, monkeypatch):
    monkeypatch.setattr(feeds, "PROBE_SECONDS", 1000)
    study = site.study(target=client | {"topics": site.topics[1:]})
    before = Loop(site, study).stop()
    send(site, b"gone", b"gone", b"kept")

    class Slow:
        """Its first fetch comes after the probe."""

        def __init__(self, *arguments):
            self.reader = cache(lambda: open_reader(*arguments))

        def __getattr__(self, name):
            return getattr(self.reader(), name)

    monkeypatch.setattr(feeds, "open_reader", Slow)
    loop = Loop(site, study, before)
    delete_before(site, 2)
    assert loop.read_until(b"kept") == [b"kept"]
    assert ["deleted up to 2 events" in note for note in loop.notes] == [True]


def test_loss_is_told_even_if_the_run_that_found_it_ends_at_once(site):
    study = site.study(target={"topics": site.topics[1:]})
    before = Loop(site, study).stop()
    send(site, b"gone", b"kept")
    delete_before(site, 1)

    loop = Loop(site, study, Loop(site, study, before).stop() or before)
    loop.read_until(b"kept")
    assert ["deleted up to 1 event" in note for note in loop.notes] == [True]


def test_topic_that_is_made_anew_is_reported(site):
    study = site.study(target={"topics": site.topics[1:]})
    before = Loop(site, study).stop()
    make_anew(site)
    send(site, b"new")

    loop = Loop(site, study, before)
    assert loop.read_until(b"new") == [b"new"]
    assert ["deleted and made anew" in note for note in loop.notes] == [True]


def test_worker_reads_all_of_a_topic_that_is_made_anew_and_has_outgrown_the_old(site):
    study, renewed = with_workers(site), []

    def renew_once_read():
        if archived(study) and not renewed:
            renewed.append(make_anew(site))
            send(site, b"new 1", b"new 2")
        return b"new 2" in archived(study)

    said = work_until(study, renew_once_read, first=lambda: send(site, b"old"))
    assert archived(study) == [b"old", b"new 1", b"new 2"]
    assert ["deleted and made anew" in line for line in said] == [True]


def test_reading_that_stands_still_is_reported(site, monkeypatch):
    monkeypatch.setattr(feeds, "PROBE_SECONDS", 0)
    monkeypatch.setattr(lag, "STALLED_PROBES", 2)
    loop = Loop(site, site.study(target={"topics": site.topics[1:]}))
    with KafkaProducer(bootstrap_servers=site.servers, transactional_id=site.name) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(site.topics[1], b"held back").get(30)
        eventually(lambda: loop.poll() or loop.notes, seconds=30)
        producer.commit_transaction()

    assert f"stood still at offset 0 in partition 0 of {site.topics[1]}" in loop.notes[0]
    assert loop.read_until(b"held back") == [b"held back"]


def test_confluent_reader_names_a_refused_login(site, kafka_secured):
    keys = {"topics": site.topics, "commands": site.commands, "client": "confluent"}
    with closing(KafkaCluster(KafkaSettings(servers=site.servers, **keys))) as cluster:
        starts = dict.fromkeys(cluster.partitions(site.topics), 0)
    login = {"sasl": "PLAIN", "username": kafka_secured.username, "password": "not-the-password"}
    settings = KafkaSettings(servers=kafka_secured.sasl_plaintext, **keys, **login)

    with closing(open_reader(settings, starts)) as reader, pytest.raises(InputError, match="refused the login"):
        eventually(lambda: reader.read(10, 0.1), seconds=30)


def test_crowdnav_goes_on_after_a_refused_trip(site):
    trips = f"{site.name}-trips"
    with site.admin() as admin:
        admin.create_topics({trips: {"configs": {"max.message.bytes": "500"}}}, wait_for_metadata=True)
    with closing(Reporter(site.servers, trips)) as reporter:
        for trip in (1, "long" * 200, 2, 3):
            reporter.send({"n": trip})

    assert (reporter.sent, reporter.acknowledged) == (4, 3)
    assert [record.value for record in site.read(trips)] == [b'{"n": %d}' % trip for trip in (1, 2, 3)]
