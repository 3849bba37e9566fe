"""What Kafka and its client libraries do at their edges."""

import time
from contextlib import closing

import pytest
from kafka import errors

from adaptor.client.connecting import Producer
from adaptor.core.directive import Arm, Directive
from adaptor.errors import AdaptorError, UnavailableError
from adaptor.targets.kafka.cluster import KafkaCluster, Partition
from adaptor.targets.kafka.consumer import EventConsumer
from adaptor.targets.kafka.settings import KafkaSettings
from adaptor.targets.kafka.target import kafka_target
from systems import eventually


def settings_for(site, **keys):
    return KafkaSettings(servers=site.servers, topics=site.topics[1:], commands=site.commands, **keys)


def baseline(x):
    return Directive(Arm({"x": x}, "baseline"))


def test_baseline_goes_out_after_a_directive_that_was_refused(site):
    with site.admin() as admin:
        admin.create_topics({site.commands: {"configs": {"max.message.bytes": "500"}}}, wait_for_metadata=True)
    with closing(kafka_target("s", settings_for(site))) as target:
        target.start("run", 0, {})
        with pytest.raises(AdaptorError, match="refused a message"):
            target.apply(baseline("long" * 200))
        target.apply(baseline(1))

    assert [each["baseline"]["configuration"] for each in site.directives()] == [{"x": 1}]


def test_closed_producer_drops_what_it_has_not_sent(site):
    producer = Producer(bootstrap_servers=site.servers)
    # It has no such partition to send to, as when the leader is away.
    producer.partitions_for(site.topics[1])
    producer._partition = lambda *_: 7
    waiting = producer.send(site.topics[1], b"given up")
    producer.close(timeout=0)

    with pytest.raises(errors.IllegalStateError, match="closed"):
        waiting.get(30)


def test_refusals_are_no_outage_and_do_not_go_unseen(site):
    with closing(KafkaCluster(settings_for(site))) as cluster:
        with pytest.raises(AdaptorError, match="refused a message"):
            cluster.publish(site.topics[1], [{"value": b"x", "timestamp_ms": int(time.time() + 10**5) * 1000}])
        # To Kafka, a dot and an underscore in a topic's name are the same.
        cluster.create(f"{site.name}.twin", 1, {})
        with pytest.raises(AdaptorError, match="refused a request"):
            cluster.create(f"{site.name}_twin", 1, {})
        cluster.ends = lambda _: {"gone": 0}
        with pytest.raises(UnavailableError, match="UnknownTopicOrPartition"):
            cluster.initialize_group(site.name, [Partition(site.topics[1], 7, "gone")])


def test_partition_that_lost_its_tail_is_read_on(site, client):
    settings = settings_for(site, **client)
    with closing(KafkaCluster(settings)) as cluster:
        [partition] = cluster.partitions(settings.topics)
        with closing(EventConsumer(settings, cluster, {partition.key: 50})) as consumer:
            consumer.probe()
            site.producer.send(partition.topic, b"new").get(30)

            assert "went back from offset 50 to 0" in consumer.notes[0]
            assert eventually(lambda: consumer.read(10, 0.2))[0].bodies == [b"new"]


def test_owner_is_found_behind_thousands_of_other_messages(site, client):
    settings = settings_for(site, **client)
    with closing(kafka_target("s", settings)) as first:
        first.start("first", 0, {})
        first.apply(baseline(1))
    with closing(KafkaCluster(settings)) as cluster:
        cluster.publish(site.commands, [{"key": b"another study", "value": b"{}"}] * 2100)
    with closing(kafka_target("s", settings)) as second:
        second.start("second", 0, {})
        assert "x = 1" in second.actuator.other_owner()
