import json
import signal
import threading
import time

import pytest
from kafka import KafkaConsumer, KafkaProducer, TopicPartition
from kafka.admin import ConfigResource

import adaptor
from live_system import Service, begin, stored_events
from systems import command, eventually, journal

pytestmark = pytest.mark.usefixtures("kafka_patience")

GUARDED = {"guardrails": [{"metric": "bad", "limit": 0.1}]}


def test_tagged_tunes_a_service_whose_events_come_late(site, client):
    service = Service(site, late=150)
    result = adaptor.run(site.study(0.0, 0.5, 0.2, target=client, **GUARDED))

    assert [trial.status for trial in result.trials] == ["aborted", "completed", "completed", "completed"]
    assert [trial.mean for trial in result.trials[1:]] == pytest.approx([0.5, 0.2, 0.2], abs=0.03)
    assert result.promoted
    assert site.directives()[-1]["trial"] is None
    eventually(lambda: {service.client.choose(user).configuration["x"] for user in range(50)} == {0.2})
    with site.admin() as admin:
        configs = admin.describe_configs([ConfigResource("topic", site.commands)])
    assert configs["topic"][site.commands]["cleanup.policy"]["value"] == "compact"


def test_plain_counts_no_event_from_before_a_change(site, client):
    known, done = [(0.9, 0.0)], threading.Event()

    def obey():
        place, x = TopicPartition(site.commands, 0), 0.9
        options = {"bootstrap_servers": site.servers, "auto_offset_reset": "earliest", "fetch_max_wait_ms": 50}
        with KafkaConsumer(**options) as consumer:
            consumer.assign([place])
            while not done.wait(0.1):
                as_of, end = time.time(), consumer.end_offsets([place])[place]
                while consumer.position(place) < end:
                    for record in consumer.poll(50).get(place, []):
                        x = json.loads(record.value)["x"]
                known.append((x, as_of))

    def settled():
        """The service obeys late, but keeps to `settle`: it serves nothing while its news is older than that."""
        (x, as_of), now = known[-1], time.time()
        return now - as_of < 0.9 and (x, {"at": int(1000 * now)})

    with site.admin() as admin:
        admin.create_topics([site.commands], wait_for_metadata=True)
    listener = threading.Thread(target=obey)
    listener.start()
    site.callback(listener.join)
    site.callback(done.set)
    Service(site, choose=lambda _: eventually(settled))
    study = site.study(0.5, 0.2, target=client | {"protocol": "plain"}, promotion={"enabled": False})
    result = adaptor.run(study)

    scored = {(tag, json.loads(body)["x"]) for body, tag, _ in stored_events(study) if "candidate" in tag}
    assert scored == {("t1.s0.candidate", 0.5), ("t2.s0.candidate", 0.2)}
    assert result.best == {"x": 0.2}
    commands = site.directives()
    assert (commands[0], commands[-1]) == ({"x": 0.9}, {"x": 0.9})


def test_plain_cannot_split_traffic(site):
    with pytest.raises(adaptor.InputError, match=r"steps = \[1.0\]"):
        adaptor.run(site.study(target={"protocol": "plain"}, rollout={"steps": [0.5]}))


def test_expiry_is_renewed_while_adaptor_lives_and_ends_the_trial_when_it_dies(site):
    service = Service(site)
    site.study(target={"expiry": 4}, sampling={"samples": 10**6})
    process = site.spawn()
    eventually(service.on_trial)
    eventually(lambda: sum(directive["trial"] is not None for directive in site.directives()) >= 5)
    eventually(service.on_trial)

    process.kill()
    eventually(lambda: not service.on_trial())
    assert site.directives()[-1]["trial"] is not None


def test_second_adaptor_is_refused_and_sigterm_withdraws_the_trial(site):
    service = Service(site)
    site.study(sampling={"samples": 10**6})
    process = site.spawn()
    eventually(service.on_trial)

    assert "Another adaptor" in command("run", "study.toml", status=1).stderr
    site.study(sampling={"samples": 5})
    assert "sampling.samples was 1000000, and is now 5" in command("check", "study.toml", status=2).stderr
    process.send_signal(signal.SIGTERM)
    assert process.wait(60) == 143
    assert site.directives()[-1]["trial"] is None


def test_silent_topic_ends_the_trial_and_starts_no_other(site):
    result = adaptor.run(site.study(0.1, 0.2, limits={"silence": 1.5}))

    assert [trial.status for trial in result.trials] == ["inconclusive"]
    assert "no usable event came from the candidate for 1.5 s" in result.trials[0].reason
    assert site.directives()[-1]["trial"] is None


def test_broken_messages_are_counted_kept_and_skipped(site, client):
    broken = {
        b'{"timing": ': "not valid JSON",
        b"\xff\xfe": "not valid JSON",
        None: "tombstone",
        b"[1, 2]": "not a JSON object",
        b'{"a": "' + b"x" * 900_000 + b'"}': "over 262,144 bytes",
        b'{"a":' * 20_000 + b"1" + b"}" * 20_000: "nested too deeply",
        b'{"timing": {"y": 1}}': "no tag",
    }
    study = site.study(target=client, limits={"events": 1, "silence": 0.1})
    adaptor.run(study)
    for body in broken:
        site.producer.send(site.topics[1], body, key=b"k").get(30)
    Service(site)
    result = adaptor.run(site.study(target=client), again=True)

    kept = {body or None: reason for body, _, reason in stored_events(study) if reason}
    assert kept.keys() == broken.keys()
    assert all(words in kept[body] for body, words in broken.items())
    assert (result.events.rejected, result.promoted) == (len(broken), True)


def test_slow_model_fit_loses_no_partition_and_leaves_no_trial_running(site, client, monkeypatch):
    from adaptor.search.strategies.listed import Listed

    service, propose, during = Service(site), Listed.propose, []

    def slow(self, history):
        if history.trials:
            time.sleep(7)
            during.append(service.on_trial())
        return propose(self, history)

    monkeypatch.setattr(Listed, "propose", slow)
    study = site.study(0.5, 0.2, target=client | {"expiry": 3})
    result = adaptor.run(study)

    assert during == [False]
    assert result.configuration == {"x": 0.2}
    assert "catching up" in journal(study, "held")[-1]["reason"]


def test_study_of_the_same_name_in_another_store_does_not_undo_a_promotion(site):
    Service(site)
    assert adaptor.run(site.study(rollout={"steps": [0.5]})).promoted
    elsewhere = site.study(0.3, rollout={"steps": [0.5]}, store={"path": "other.db"})

    with pytest.raises(adaptor.InputError, match=r"gives its clients x = 0\.1, from a study"):
        adaptor.run(elsewhere)
    assert site.directives()[-1]["baseline"]["configuration"] == {"x": 0.1}
    assert adaptor.run(elsewhere, again=True).configuration == {"x": 0.3}


def test_client_that_follows_another_study_is_named_and_costs_one_trial(site):
    begin(study := site.study(0.1, 0.2, name="misspelt", limits={"silence": 1.5}))
    Service(site).wait_for_events()
    result = adaptor.run(study)

    assert len(result.trials) == 1
    assert "the tag 'default'" in result.verdict.reason


def test_open_transaction_that_holds_the_events_back_withdraws_the_trial(site, client):
    service = Service(site)
    site.study(target=client, sampling={"samples": 10**6})
    site.spawn()
    eventually(service.on_trial)

    with KafkaProducer(bootstrap_servers=site.servers, transactional_id=site.name) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(site.topics[1], b"{}").get(30)
        eventually(lambda: not service.on_trial())
        producer.abort_transaction()
    eventually(service.on_trial)
