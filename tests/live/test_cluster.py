"""Three brokers with ACLs: replicas, lost brokers, a slow network and the least rights."""

import re
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, closing, suppress
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, errors
from kafka.admin import (
    ACL,
    ACLFilter,
    ACLOperation,
    ACLPermissionType,
    ACLResourcePatternType,
    ResourcePattern,
    ResourcePatternFilter,
    ResourceType,
)
from kafka.protocol.admin import DescribeAclsRequest
from kafka.protocol.metadata import MetadataRequest

import adaptor
from adaptor.client import Client
from adaptor.core.directive import Arm, Directive
from adaptor.core.events import EventDemand
from adaptor.queries.preflight import preflight_check
from adaptor.stores import open_store
from adaptor.targets import open_target
from adaptor.targets.kafka import own_topics
from adaptor.targets.kafka.cluster import KafkaCluster
from adaptor.targets.kafka.group_consumer import GroupConsumer
from adaptor.targets.kafka.settings import settings_of
from kills import assert_all_stored_once
from live_system import Service, Site, begin, stored_events
from relay import Relay
from servers import ROOT, private_cluster
from systems import command, eventually, in_process, journal

ENDLESS = {"sampling": {"samples": 10**6}, "rollout": {"steps": [0.5]}, "limits": {"seconds": 900}}
REPLICATED = {"replication_factor": 3, "configs": {"min.insync.replicas": "2"}}
BASELINE = Directive(Arm({"x": 0.5}, "baseline"))
PASSWORD = "throwaway-password"

patient = pytest.mark.usefixtures("kafka_patience")


@pytest.fixture(scope="module")
def brokers():
    quick = {"broker.session.timeout.ms": 4000, "broker.heartbeat.interval.ms": 500, "log.cleaner.backoff.ms": 500}
    with private_cluster(quick) as cluster:
        yield cluster


@pytest.fixture
def site(brokers):
    with site_on(brokers, 2, 1) as made:
        yield made


def login(servers, user="adaptor"):
    return {"servers": servers, "sasl": "PLAIN", "username": user, "password": PASSWORD}


def with_workers(site, fraction=0.5):
    return {"workers": {"topic": f"{site.name}-sample", "fraction": fraction}}


def partitions_by_broker(brokers, *topics):
    """The partitions of these topics, or of all, as each broker has them. None until every broker knows every topic."""
    asked = [MetadataRequest.MetadataRequestTopic(name=name) for name in topics] or None
    with suppress(errors.KafkaError), closing(KafkaAdminClient(bootstrap_servers=brokers.servers)) as admin:
        request = MetadataRequest(topics=asked, allow_auto_topic_creation=False)
        views = [admin._manager.run(admin._manager.send, request, node).topics for node in range(3)]
        if not any(topic.error_code for view in views for topic in view):
            return [[each for topic in view for each in topic.partitions] for view in views]
    return None


def partitions(brokers, *topics):
    return eventually(lambda: partitions_by_broker(brokers, *topics))[0]


def site_on(brokers, *sizes):
    site = Site(brokers.servers, sizes, **REPLICATED)
    partitions(brokers, *site.topics)
    return site


def heal(brokers):
    for broker in brokers.brokers:
        broker.resume()
    brokers.start()
    eventually(lambda: all(len(each.isr_nodes) == len(each.replica_nodes) for each in partitions(brokers)))


def started(study):
    """The notes of a target that has started and sent a directive."""
    with closing(open_target(study)) as target:
        target.start("abcdef", 0, {})
        target.actuator.other_owner()
        target.apply(BASELINE)
        return target.notes()


# The topics that adaptor creates


@pytest.mark.parametrize(
    ("keys", "replicas", "configs"),
    [
        ({}, 3, {"min.insync.replicas": "2", "cleanup.policy": "compact", "segment.ms": "600000"}),
        ({"protocol": "plain", "replicas": 2}, 2, {"min.insync.replicas": "1", "retention.ms": "-1"}),
        ({"replicas": 3, "min_insync_replicas": 3}, 3, {"min.insync.replicas": "3"}),
    ],
)
@patient
def test_own_topics_are_replicated_and_keep_the_baseline(brokers, site, keys, replicas, configs):
    study, sample = site.study(target=keys | with_workers(site)), f"{site.name}-sample"

    assert started(study) == []
    assert [len(each.replica_nodes) for each in partitions(brokers, site.commands, sample)] == [replicas] * 2
    with closing(KafkaCluster(settings_of(study))) as cluster:
        assert configs.items() <= cluster.topic_configs(site.commands).items()
        assert cluster.topic_configs(sample)["min.insync.replicas"] == configs["min.insync.replicas"]


@patient
def test_topic_is_compacted_even_where_small_segments_are_refused(site, monkeypatch):
    # A managed service refuses by a policy class. This cluster has none, but refuses this size in the same way.
    monkeypatch.setitem(own_topics.PROMPT_COMPACTION, "segment.bytes", "1")

    [note] = started(site.study())
    assert "may not have compacted" in note


@patient
def test_impossible_replicas_are_named(site):
    with pytest.raises(adaptor.InputError, match=r"target\.replicas: .* too few brokers for 4 replicas"):
        started(site.study(target={"replicas": 4}))
    with pytest.raises(adaptor.InputError, match="must not be above it"):
        started(site.study(target={"replicas": 2, "min_insync_replicas": 3}))


@pytest.mark.parametrize(
    ("protocol", "replicas", "configs", "warning"),
    [
        ("tagged", 1, {"min.insync.replicas": "1"}, "has 1 replica. While that is down, adaptor cannot withdraw"),
        ("tagged", 3, {"min.insync.replicas": "1"}, "can lose a message that Kafka has acknowledged"),
        ("tagged", 3, {"min.insync.replicas": "3"}, "nothing can be written"),
        ("tagged", 3, {"cleanup.policy": "compact,delete"}, "delete the baseline"),
        ("tagged", 3, {"cleanup.policy": "delete", "retention.ms": "-1"}, "has never compacted"),
        ("tagged", 3, {"segment.ms": "604800000"}, "for 168 hours"),
        ("plain", 3, {"cleanup.policy": "delete"}, "Set its retention.ms and retention.bytes to -1"),
    ],
)
@patient
def test_weaker_topic_draws_a_warning(brokers, site, protocol, replicas, configs, warning):
    sound = {"min.insync.replicas": "2", "cleanup.policy": "compact", "segment.ms": "600000"}
    with site.admin() as admin:
        topic = {"replication_factor": replicas, "configs": sound | configs}
        admin.create_topics({site.commands: topic})
    partitions(brokers, site.commands)
    study = site.study(target={"protocol": protocol})

    [note] = started(study)
    assert warning in note
    with closing(open_target(study)) as target:
        assert f"Warning: {note}" in target.actuator.probe(study.baseline).findings


@patient
def test_old_directives_are_soon_compacted(site):
    study = site.study()
    started(study)
    with closing(KafkaCluster(settings_of(study))) as cluster:
        cluster.publish(site.commands, [{"key": b"another study", "value": b"x" * 1000}] * 4000)

    eventually(lambda: len(site.read(site.commands)) < 1100)
    assert site.read(site.commands)[0].key == site.name.encode()


# Lost brokers


def archived(study):
    with closing(open_store(study, create=False)) as store:
        return [body for page in store.archived(study.name) for body in page.events.bodies]


def test_studies_survive_the_loss_of_each_broker_in_turn(brokers, request):
    request.addfinalizer(lambda: heal(brokers))
    with site_on(brokers, 3) as direct, site_on(brokers, 3) as shared:
        studies, runs = [], []
        for site, keys in ((direct, {"client": "confluent"}), (shared, with_workers(shared, 1.0))):
            Path(site.name).mkdir()
            store = {"path": str(Path(site.name, "adaptor.db").absolute())}
            with chdir(site.name):
                studies.append(site.study(target={"client": "kafka-python"} | keys, store=store, **ENDLESS))
                begin(studies[-1])
                runs.append(site.spawn())
        with chdir(shared.name):
            worker = shared.spawn("worker")
            eventually(lambda: "Working in the group" in Path("processes.log").read_text())
        services = [Service(direct), Service(shared)]

        def trial_goes_on(study, service):
            sent = len(service.sent)
            eventually(lambda: len(stored_events(study)) > sent)
            eventually(service.on_trial)

        for study, service in zip(studies, services, strict=True):
            trial_goes_on(study, service)
        for broker in brokers.brokers:
            broker.stop()
            trial_goes_on(studies[0], services[0])
            with Client(direct.servers, direct.commands, direct.name, {"x": -1}) as newcomer:
                eventually(lambda: newcomer.choose().configuration["x"] != -1)
            broker.launch()  # while the worker rejoins its group
            trial_goes_on(studies[1], services[1])
            heal(brokers)

        for service in services:
            service.stop()
        eventually(lambda: len(archived(studies[1])) >= len(services[1].sent))
        for study, service, run in zip(studies, services, runs, strict=True):
            eventually(lambda study=study, service=service: len(stored_events(study)) >= len(service.sent))
            run.send_signal(signal.SIGTERM)
            assert run.wait(60) == 143
            assert_all_stored_once(study, service)
        assert worker.poll() is None
        assert sorted(archived(studies[1])) == sorted(services[1].sent)


def test_commands_work_while_a_broker_hangs(brokers, site, request, monkeypatch):
    request.addfinalizer(lambda: heal(brokers))
    study = site.study(**ENDLESS)
    service, run = Service(site), site.spawn()
    eventually(service.on_trial)
    service.stop()
    run.kill()
    run.wait()
    leader = partitions(brokers, site.commands)[0].leader_id

    brokers.brokers[leader].pause()
    in_process("abort", "study.toml")
    for _ in range(8):
        in_process("resend", "study.toml")
    # The topic has its three replicas, though Kafka now lists only two brokers. Creating one needs the controller,
    # which may be the broker that hangs, so that can take longer than a command may.
    monkeypatch.setattr("adaptor.targets.kafka.cluster.FAILOVER_SECONDS", 120)
    started(site.study(target={"commands": f"{site.name}-new"}))

    heal(brokers)
    assert [each["trial"] for each in site.directives()[-9:]] == [None] * 9
    assert len(journal(study, "acted")) == 9
    assert len(partitions(brokers, f"{site.name}-new")[0].replica_nodes) == 3


# Rights


def documented_rights(site, who, workers):
    """The rows of the manual's table that apply, as the operation, the kind of resource and its name."""
    sample = f"{site.name}-sample"
    names = {"commands": [site.commands], "topics": site.topics, "workers.topic": [sample]}
    names["workers.group"] = [f"adaptor-{sample}"]
    page = (ROOT / "docs" / "kafka-cluster.md").read_text()
    return [
        (operation, kind, name)
        for operation, kind, key, when in re.findall(rf"^\| {who} \| (\w+) \| (\w+) `(.+?)` \| (.+) \|$", page, re.M)
        if not when.startswith("without workers" if workers else "with workers")
        for name in names[key]
    ]


def grant(site, user, rights):
    """Makes these the user's only rights, and waits until every broker knows."""
    principal, allow = f"User:{user}", ACLPermissionType.ALLOW
    acls = [
        ACL(
            principal,
            "*",
            ACLOperation[operation.replace("Configs", "_Configs").upper()],
            allow,
            ResourcePattern(ResourceType[kind.upper()], name),
        )
        for operation, kind, name in rights
    ]
    # The number 1 stands for any type or operation.
    anything = {"resource_type_filter": 1, "pattern_type_filter": 1, "operation": 1, "permission_type": 1}
    with site.admin() as admin:

        def known_to(node):
            asked = DescribeAclsRequest(
                **anything, resource_name_filter=None, principal_filter=principal, host_filter=None
            )
            found = admin._manager.run(admin._manager.send, asked, node)
            return {(each.resource_name, acl.operation) for each in found.resources for acl in each.acls}

        everywhere = ResourcePatternFilter(ResourceType.ANY, None, ACLResourcePatternType.ANY)
        admin.delete_acls([ACLFilter(principal, None, ACLOperation.ANY, allow, everywhere)])
        assert not acls or not admin.create_acls(acls)["failed"]
        wanted = {(acl.resource_pattern.resource_name, acl.operation.value) for acl in acls}
        eventually(lambda: all(known_to(node) == wanted for node in range(3)))


def client_of(site, brokers):
    options = {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "PLAIN", "sasl_plain_password": PASSWORD}
    client = Client(brokers.sasl_servers, site.commands, site.name, {"x": 0.9}, sasl_plain_username="client", **options)
    return site.enter_context(client)


def act_as_loop(site, study):
    with closing(open_target(study)) as target:
        target.start("abcdef", 0, {})
        target.actuator.other_owner()
        target.apply(BASELINE)
        target.actuator.other_owner()
        site.producer.send(f"{site.name}-sample" if "workers" in dict(study.target) else site.topics[0], b"{}").get(30)
        eventually(lambda: len(target.poll(EventDemand(1, 1, 1))))
        return target.notes()


def act_as_worker(site, study):
    settings = settings_of(study)
    with closing(GroupConsumer(settings, settings.workers, print)) as consumer:
        consumer.begin(lambda: False)
        consumer.join()
        site.producer.send(site.topics[0], b"{}").get(30)
        eventually(lambda: len(consumer.read()))
        consumer.publish_sample()


@pytest.mark.parametrize(
    ("user", "workers", "count"), [("adaptor", False, 5), ("adaptor", True, 9), ("worker", True, 4)]
)
@patient
def test_each_documented_right_is_needed_and_named(brokers, monkeypatch, user, workers, count):
    act = act_as_loop if user == "adaptor" else act_as_worker
    for index in range(count):
        with site_on(brokers, 1) as site:
            rights = documented_rights(site, user, workers)
            assert len(rights) == count
            operation, kind, name = rights.pop(index)
            if user == "adaptor" and workers and name == site.commands:
                continue  # as without workers
            grant(site, user, rights)
            keys = login(brokers.sasl_servers, user) | (with_workers(site, 1.0) if workers else {})
            study, right = site.study(target=keys), f"{operation} on the {kind} {name}"
            if operation == "DescribeConfigs":
                assert [right in note for note in act(site, study)] == [True]
                assert any(right in each for each in preflight_check(study).findings)
                continue
            named = f"Grant the user {user} {right}\\.$"
            with pytest.raises(adaptor.InputError, match=named):
                preflight_check(study) if user == "adaptor" else act(site, study)
            # Without adaptor's own check, it is Kafka that refuses.
            with monkeypatch.context() as patched:
                patched.setattr("adaptor.targets.kafka.rights.missing_rights", lambda *_: [])
                with pytest.raises(adaptor.InputError, match="denies access to"):
                    act(site, study)


@patient
def test_client_needs_its_right(brokers, site, caplog):
    started(site.study())
    [(_, *commands)] = rights = documented_rights(site, "client", workers=False)
    grant(site, "client", [("Describe", *commands)])
    client = client_of(site, brokers)

    eventually(lambda: "TopicAuthorizationFailed" in caplog.text)
    assert client.choose().configuration == {"x": 0.9}
    grant(site, "client", rights)
    eventually(lambda: client.choose().configuration == {"x": 0.5})


def test_run_names_all_missing_rights_at_once(brokers, site):
    grant(site, "adaptor", [("Read", "topic", site.topics[0]), ("Read", "topic", site.commands)])
    site.study(target=login(brokers.sasl_servers))

    assert (
        f"Grant the user adaptor Read on the topic {site.topics[1]}, Write on the topic {site.commands} and "
        f"Create on the topic {site.commands}."
    ) in " ".join(command("run", "study.toml", status=2).stderr.split())


@pytest.mark.parametrize("revoked", ["Read", "Write"])
@patient
def test_right_that_is_revoked_in_a_run_is_named(brokers, site, client, revoked):
    rights = documented_rights(site, "adaptor", workers=False)
    grant(site, "adaptor", rights)
    name = site.topics[0] if revoked == "Read" else site.commands
    with closing(open_target(site.study(target=login(brokers.sasl_servers) | client))) as target:
        target.start("abcdef", 0, {})
        target.apply(BASELINE)
        grant(site, "adaptor", {*rights, ("Describe", "topic", name)} - {(revoked, "topic", name)})

        with pytest.raises(adaptor.InputError, match=f"Grant the user adaptor {revoked} on the topic {name}"):
            eventually(lambda: target.apply(BASELINE) or target.poll(EventDemand(1, 1, 1)) is None)


@patient
def test_baseline_goes_out_though_other_rights_are_revoked(brokers, site):
    grant(site, "adaptor", documented_rights(site, "adaptor", workers=False))
    with closing(open_target(site.study(target=login(brokers.sasl_servers)))) as target:
        target.start("abcdef", 0, {})
        grant(site, "adaptor", [("Write", "topic", site.commands)])
        target.apply(BASELINE)

    assert site.directives()[-1]["baseline"]["configuration"] == {"x": 0.5}


# A slow network


@pytest.fixture
def relays(brokers):
    with ExitStack() as stack:
        yield [stack.enter_context(closing(Relay(each.relay_port, each.relayed_port))) for each in brokers.brokers]


@pytest.mark.parametrize(("workers", "library"), [(False, "confluent"), (True, "kafka-python")])
def test_study_with_the_least_rights_is_promoted_at_a_round_trip_of_250_ms(brokers, site, relays, workers, library):
    for user in ("adaptor", "worker", "client"):
        grant(site, user, documented_rights(site, user, workers))
    keys, near = {"client": library} | (with_workers(site) if workers else {}), brokers.sasl_servers
    if workers:
        site.study(target=keys | login(near, "worker"))
        site.spawn("worker")
        eventually(lambda: "Working in the group" in Path("processes.log").read_text())
    findings = preflight_check(site.study(target=keys | login(near))).findings
    for relay in relays:
        relay.round_trip = 0.25
    service, far = Service(site, client=client_of(site, brokers)), ",".join(relay.address for relay in relays)
    result = adaptor.run(site.study(target=keys | login(far), rollout={"steps": [0.5]}))

    assert result.promoted
    assert not any("DescribeConfigs" in each for each in (*findings, *result.notes))
    assert any("A worker needs another user" in each for each in findings) == workers
    eventually(lambda: service.client.choose().configuration == {"x": 0.1})
    for relay in relays:
        relay.round_trip = 0
    grant(site, "adaptor", [each for each in documented_rights(site, "adaptor", workers) if each[2] == site.commands])
    in_process("rollback", "study.toml")
    eventually(lambda: service.client.choose().configuration == {"x": 0.9})


@patient
def test_leaders_are_asked_at_the_same_time(brokers, relays):
    with site_on(brokers, 3) as site, ThreadPoolExecutor(1) as pool:
        grant(site, "adaptor", documented_rights(site, "adaptor", workers=False))
        with closing(KafkaCluster(settings_of(site.study(target=login(relays[0].address))))) as cluster:
            found = cluster.partitions(site.topics)
            cluster.ends(found)
            for relay in relays:
                relay.flowing.clear()
                relay.received.clear()
            ends = pool.submit(cluster.ends, found)

            eventually(lambda: all(relays[each.leader].received.is_set() for each in found), seconds=20)
            for relay in relays:
                relay.flowing.set()
            assert len({each.leader for each in found}) == len(ends.result()) == 3


@patient
def test_offsets_are_found_after_the_leaders_have_changed(site):
    site.producer.send(site.topics[1], b"{}").get(30)
    with closing(KafkaCluster(settings_of(site.study()))) as cluster:
        found = cluster.partitions(site.topics)
        outdated = [each._replace(leader=(each.leader + 1) % 3) for each in found]

        assert sorted(cluster.ends(outdated).values()) == [0, 0, 1]
