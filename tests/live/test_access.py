import json
from pathlib import Path

import pytest
from kafka import KafkaProducer, TopicPartition

import adaptor
from adaptor.queries.preflight import preflight_check
from adaptor.targets.kafka.consumer import latest_batches
from live_system import Service, stored_events
from servers import free_ports
from systems import command, eventually, in_process

BRIEF = {"limits": {"silence": 0.3}}


def secured(kafka, kind):
    login = {"username": kafka.username, "password": kafka.password}
    ca = {"ca_file": str(kafka.ca_file)}
    return {
        "tls": ca | {"servers": kafka.ssl, "cert_file": str(kafka.cert_file), "key_file": str(kafka.key_file)},
        "sasl": login | {"servers": kafka.sasl_plaintext, "sasl": "PLAIN"},
        "both": login | ca | {"servers": kafka.sasl_ssl, "sasl": "SCRAM-SHA-512"},
    }[kind]


@pytest.mark.parametrize("kind", ["tls", "sasl", "both"])
@pytest.mark.usefixtures("kafka_patience")
def test_tls_and_sasl(site, client, kafka_secured, kind):
    Service(site)
    study = site.study(target=secured(kafka_secured, kind) | client, rollout={"steps": [0.5]})

    assert adaptor.run(study).promoted
    assert kafka_secured.password.encode() not in Path(".adaptor/adaptor.db").read_bytes()


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"password": "not-the-password"}, "refused the login"),
        ({"ca_file": None, "tls": True}, "is not trusted"),
        ({"topics": ["no-such-topic"]}, "has no topic 'no-such-topic'"),
    ],
)
def test_wrong_setting_is_named(site, kafka_secured, wrong, message):
    target = {key: value for key, value in (secured(kafka_secured, "both") | wrong).items() if value}

    with pytest.raises(adaptor.InputError, match=message) as raised:
        preflight_check(site.study(target=target))
    assert target["password"] not in str(raised.value)


@pytest.mark.parametrize("name", ["check", "run"])
def test_wrong_address_is_named(site, name):
    address = f"127.0.0.1:{free_ports(1)}"
    site.study(target={"servers": address})

    assert f"Kafka at {address} does not answer" in command(name, "study.toml", status=1).stderr


@pytest.mark.usefixtures("kafka_patience")
def test_check_changes_nothing(site, monkeypatch):
    service = Service(site, choose=lambda number: (0.9, {"adaptor_tag": "default"} if number % 3 else {}))
    site.study()

    def while_events_come(settings, cluster, partitions, _seconds):
        before = cluster.ends(partitions)
        eventually(lambda: cluster.ends(partitions) != before)
        return latest_batches(settings, cluster, partitions, 60)

    monkeypatch.setattr("adaptor.targets.kafka.target.latest_batches", while_events_come)
    service.wait_for_events()
    said = in_process("check", "study.toml")
    assert all(words in said for words in ("3 partitions", "would be rejected: it has no tag", " events, or "))
    assert not Path(".adaptor").exists()
    with site.admin() as admin:
        assert site.commands not in admin.list_topics()


@pytest.mark.usefixtures("kafka_patience")
def test_every_codec_and_only_committed_transactions(site, client):
    study = site.study(target=client, **BRIEF)
    adaptor.run(study)
    sent = [json.dumps({"codec": codec, "filler": "a" * 500}).encode() for codec in ("gzip", "snappy", "lz4", "zstd")]
    for body in sent:
        with KafkaProducer(bootstrap_servers=site.servers, compression_type=json.loads(body)["codec"]) as producer:
            producer.send(site.topics[1], body).get(30)
    with KafkaProducer(bootstrap_servers=site.servers, transactional_id=site.name) as producer:
        producer.init_transactions()
        for body, end in ((b"kept", producer.commit_transaction), (b"undone", producer.abort_transaction)):
            producer.begin_transaction()
            producer.send(site.topics[1], body).get(30)
            end()
    result = adaptor.run(site.study(target=client, limits={"silence": 0.3, "seconds": 60}))

    assert [body for body, _, _ in stored_events(study)] == [*sent, b"kept"]
    assert "no usable event" in result.verdict.reason


@pytest.mark.usefixtures("kafka_patience")
def test_new_partition_is_read_from_its_start_and_deleted_events_are_reported(site, client):
    study = site.study(target=client, **BRIEF)
    site.producer.send(site.topics[1], b"before the study").get(30)
    adaptor.run(study)
    for body in (b"gone", b"gone", b"still there"):
        site.producer.send(site.topics[1], body).get(30)
    with site.admin() as admin:
        admin.delete_records({TopicPartition(site.topics[1], 0): 3})
        admin.create_partitions({site.topics[1]: 2})
        eventually(lambda: len(admin.describe_topics(site.topics[1:])[0]["partitions"]) == 2)
        admin.wait_for_topics(site.topics)
    with KafkaProducer(bootstrap_servers=site.servers) as producer:
        producer.send(site.topics[1], b"new partition", partition=1).get(30)
    result = adaptor.run(study)

    assert {body for body, _, _ in stored_events(study)} == {b"still there", b"new partition"}
    assert "deleted up to 2 events" in result.notes[0]
