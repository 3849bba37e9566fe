import json
import re
import statistics
import subprocess
import sys
import time
import uuid
from contextlib import ExitStack, closing

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from adaptor.core.directive import Arm, Directive, Split
from adaptor.protocol import encode_directive
from servers import free_ports
from systems import eventually

CROWDNAV = [sys.executable, "-m", "crowdnav"]


class World:
    """The topics of one test, and a CrowdNav process on them."""

    def __init__(self, servers, stack, processes=None):
        self._servers, self._stack = servers, processes or stack
        self.trips, self.commands = (f"{name}-{uuid.uuid4().hex}" for name in ("trips", "commands"))
        self._admin = stack.enter_context(closing(KafkaAdminClient(bootstrap_servers=servers)))
        self._producer = stack.enter_context(closing(KafkaProducer(bootstrap_servers=servers)))
        self._consumer = KafkaConsumer(bootstrap_servers=servers, auto_offset_reset="earliest")
        stack.enter_context(self._consumer)
        self.events = []

    def start(self, *options):
        topics = ["--servers", self._servers, "--trips", self.trips, "--commands", self.commands]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = subprocess.Popen([*CROWDNAV, *topics, "--seconds", "600", *map(str, options)], **pipes)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def command(self, *values, key=None):
        if self.commands not in self._admin.list_topics():
            self._admin.create_topics({self.commands: {"num_partitions": 1}}, wait_for_metadata=True)
        for value in values:
            self._producer.send(self.commands, value, key).get(60)

    def direct(self, baseline, split=None):
        directive = Directive(baseline, split)
        self.command(encode_directive("s", directive, prefix="p.", revision=1, now=time.time(), ttl=300), key=b"s")

    def read_until(self, condition):
        deadline = time.monotonic() + 60
        while not (self.events and condition(self.events)):
            assert time.monotonic() < deadline
            if not self._consumer.assignment() and self.trips in self._admin.list_topics():
                numbers = self._consumer.partitions_for_topic(self.trips)
                self._consumer.assign([TopicPartition(self.trips, number) for number in numbers])
            for records in self._consumer.poll(100).values():
                self.events += [json.loads(record.value) for record in records]
        return self.events

    def finish(self, process):
        """The log of a process that ended well, once all that it sent has been read."""
        output, log = process.communicate(timeout=120)
        assert process.returncode == 0, log
        sent = int(re.fullmatch(r"Sent (\d+) trips in \d+ ticks\.\n", output)[1])
        assert len(self.read_until(lambda events: len(events) >= sent)) == sent
        return log


@pytest.fixture
def world(kafka_servers):
    with ExitStack() as stack:
        yield World(kafka_servers, stack)


@pytest.fixture
def small(village):
    return "--map", village, "--regular-cars", 2, "--smart-cars", 6


def test_tagged_trips_carry_the_tag_of_the_configuration_that_they_ran_under(world):
    erratic = Arm({"exploration_percentage": 1, "freshness_update_factor": 20}, "candidate")
    world.direct(Arm({}, "b0"), Split(1, Arm({}, "control"), erratic, 0.5))
    world.finish(world.start("--study", "s", "--regular-cars", 0, "--smart-cars", 60, "--ticks", 1200))
    control, candidate = (
        [event for event in world.events if event["adaptor_tag"] == tag] for tag in ("p.control", "p.candidate")
    )
    assert len(control) + len(candidate) == len(world.events)
    assert {event["car"] for event in control} & {event["car"] for event in candidate}
    usual, worse = (statistics.mean(event["overhead"] for event in arm) for arm in (control, candidate))
    assert worse > 1.3 * usual


def test_tagged_waits_for_its_topic_survives_a_foreign_parameter_and_flushes_on_sigterm(world, small):
    process = world.start("--study", "s", *small, "--ticks-per-second", 500)
    assert any("Waiting for the topic" in line for line in process.stderr)
    world.direct(Arm({}, "b0"))
    world.read_until(lambda events: events[-1]["adaptor_tag"] == "p.b0")
    world.direct(Arm({"warp": 9}, "b1"))
    world.read_until(lambda events: events[-1]["adaptor_tag"] == "default")
    process.terminate()
    assert world.finish(process).count("no parameter 'warp'") == 1
    assert "p.b1" not in {event["adaptor_tag"] for event in world.events}


def test_plain_applies_commands_and_skips_bad_ones_whole(world, small):
    world.command(b'{"re_route_every_ticks": 20}')
    process = world.start("--protocol", "plain", *small, "--ticks-per-second", 500)
    world.read_until(lambda events: events[-1]["smart_cars"] == 6)
    bad = [b"{", b"[1]", b'{"warp": 9, "total_car_counter": 40}', b'{"total_car_counter": -1}']
    bad += [b'{"total_car_counter": 1e400}', b'{"route_random_sigma": {}}', b'{"route_random_sigma": NaN}']
    world.command(*bad, b'{"total_car_counter": 12, "route_random_sigma": 0.1}')
    world.read_until(lambda events: (events[-1]["regular_cars"], events[-1]["smart_cars"]) == (3, 9))
    process.terminate()
    log = world.finish(process)
    assert log.count("Skipped a command") == len(bad)
    assert '{"re_route_every_ticks": 20, "route_random_sigma": 0.1, "total_car_counter": 12}' in log
    assert all("adaptor_tag" not in event and event["smart_cars"] <= 9 for event in world.events)


def test_plain_parameters_reach_the_router(world):
    world.command(b"{}")
    options = "--protocol", "plain", "--regular-cars", 0, "--smart-cars", 40, "--ticks", 900
    world.finish(world.start(*options))
    usual = statistics.mean(event["overhead"] for event in world.events)
    world.events.clear()
    world.command(b'{"exploration_percentage": 1, "freshness_update_factor": 20}')
    world.finish(world.start(*options))
    assert statistics.mean(event["overhead"] for event in world.events) > 1.3 * usual


def test_trips_outlast_an_outage_or_are_reported_lost(own_kafka, small):
    with ExitStack() as processes:
        # The test's own connections are closed during the outage.
        with ExitStack() as connections:
            world = World(own_kafka.servers, connections, processes)
            world.command(b"{}")
            options = "--protocol", "plain", *small, "--ticks-per-second", 50
            patient, hasty = world.start(*options), world.start(*options, "--regular-cars", 0)
            world.read_until(lambda events: {event["regular_cars"] for event in events} == {0, 2})
        own_kafka.stop()
        assert any("Cannot read" in line for line in hasty.stderr)
        hasty.terminate()
        assert "did not acknowledge" in hasty.stderr.read()
        assert hasty.wait(60) == 1
        own_kafka.start()
        # It waits only seconds for its last trips, and a broker that has just started may need longer.
        with KafkaConsumer(bootstrap_servers=own_kafka.servers) as consumer:
            trips = [TopicPartition(world.trips, 0)]
            before = consumer.end_offsets(trips)
            eventually(lambda: consumer.end_offsets(trips) != before)
        patient.terminate()
        log = patient.communicate(timeout=60)[1]
        assert patient.returncode == 0, log


@pytest.mark.parametrize(
    ("options", "status", "reason"),
    [
        ([], 2, "needs --study"),
        (["--study", "s", "--ticks-per-second", "0"], 2, "--ticks-per-second must be above 0"),
        (["--study", "s", "--commands", "a b"], 2, "not a Kafka topic's name"),
        (["--study", "s", "--map", "missing.net.xml"], 2, "missing.net.xml"),
        (["--study", "s"], 1, "cannot open the topic 'crowd-nav-trips' at 127.0.0.1:"),
    ],
)
def test_a_mistake_is_named_without_a_traceback(village, options, status, reason):
    command = [*CROWDNAV, "--servers", f"127.0.0.1:{free_ports(1)}", "--map", village, *options]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (ended.returncode, ended.stdout) == (status, "")
    assert reason in ended.stderr
    assert "Traceback" not in ended.stderr
