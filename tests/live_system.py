"""A service on a real Kafka, and adaptor processes to tune it."""

import json
import random
import subprocess
import sys
import threading
import uuid
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

import adaptor
from adaptor.client import Client
from adaptor.protocol import draw
from adaptor.stores import open_store
from systems import even_draw, eventually, write_study


class Site(ExitStack):
    """Topics of its own on a broker. It ends all that was started through it."""

    def __init__(self, servers, partitions=(2, 1), **topic_options):
        super().__init__()
        self.servers, self.name = servers, f"test-{uuid.uuid4().hex[:8]}"
        self.topics = [f"{self.name}-events{index}" for index in range(len(partitions))]
        self.commands = f"{self.name}-commands"
        self.sizes = dict(zip(self.topics, partitions, strict=True))
        with self.admin() as admin:
            sizes = {topic: {"num_partitions": size, **topic_options} for topic, size in self.sizes.items()}
            admin.create_topics(sizes, wait_for_metadata=True)
        self.producer = self.enter_context(KafkaProducer(bootstrap_servers=servers, reconnect_backoff_max_ms=500))

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.servers))

    def study(self, *xs, target=None, **tables):
        """Writes study.toml, and loads it."""
        defaults = {
            "name": self.name,
            "parameters": {"x": {"type": "float", "low": 0, "high": 1, "baseline": 0.9}},
            "objective": {"metric": "timing.y"},
            "search": {"strategy": "list", "configurations": [{"x": x} for x in xs or [0.1]]},
            "sampling": {"samples": 60},
            "limits": {"seconds": 240},
            "target": {"type": "kafka", "servers": self.servers, "topics": self.topics, "commands": self.commands}
            | (target or {}),
        }
        return write_study(defaults | tables)

    def spawn(self, command="run", first=None):
        """`first` is code that runs before the command."""
        program = ["-c", f"{first}; from adaptor.cli import main; main()"] if first else ["-m", "adaptor"]
        arguments = [sys.executable, *program, command, "study.toml"]
        log = self.enter_context(Path("processes.log").open("a"))  # noqa: SIM115
        process = self.enter_context(subprocess.Popen(arguments, stdout=log, stderr=log))
        self.callback(process.kill)
        return process

    def read(self, topic):
        """All that a topic of one partition holds."""
        place = TopicPartition(topic, 0)
        with KafkaConsumer(bootstrap_servers=self.servers, auto_offset_reset="earliest") as consumer:
            consumer.assign([place])
            records, end = [], consumer.end_offsets([place])[place]
            while consumer.position(place) < end:
                records += consumer.poll(200).get(place, [])
        return records

    def directives(self):
        return [json.loads(record.value) for record in self.read(self.commands)]


class Service:
    """Serves a few hundred requests a second. `y` is `x` plus noise, and an `x` of 0 draws complaints.

    `choose` gives a request's `x` and further fields, of which `at` becomes the record's timestamp.
    """

    def __init__(self, site, choose=None, late=0, client=None):
        self.site, self.sent, self.served = site, [], []
        self.client = client
        if not (choose or client):
            self.client = site.enter_context(Client(site.servers, site.commands, site.name, {"x": 0.9}))
        self._choose, self._late = choose or self._ask_client, late
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve)
        self._thread.start()
        site.callback(self.stop)

    def stop(self):
        self._stopping.set()
        self._thread.join()
        self.site.producer.flush(60)

    def wait_for_events(self):
        eventually(lambda: len(self.sent) > 10)
        self.site.producer.flush(60)

    def on_trial(self):
        return any(self.client.choose(user).configuration["x"] != 0.9 for user in range(200))

    def _ask_client(self, number):
        """Each run has a salt of its own, and users taken as they come fail 1 sample-ratio check in 1,500 by chance.

        So it takes the first user whose draw is in the tenth that is due.
        """
        salt, tenth = self.client.choose().tag.rsplit(".", 2)[0], int(10 * even_draw(number))
        users = (b"user %d-%d" % (number, other) for other in count())
        assignment = self.client.choose(next(user for user in users if int(10 * draw(salt, user)) == tenth))
        return assignment.configuration["x"], assignment.tagged({})

    def _serve(self):
        noise, under_way = random.Random(0), []
        while not self._stopping.wait(0.02):
            for _ in range(8):
                number = len(self.served)
                x, fields = self._choose(number)
                self.served.append(x)
                under_way.append(fields | {"n": number, "x": x, "timing": {"y": noise.gauss(x, 0.05)}, "bad": x == 0})
                if len(under_way) > self._late:
                    self._send(under_way.pop(0))

    def _send(self, event):
        """To the partitions in turn, so that the draws are even in each, however far one is read ahead."""
        turn, index = divmod(event["n"], len(self.site.topics))
        topic, body = self.site.topics[index], json.dumps(event).encode()
        self.sent.append(body)
        self.site.producer.send(topic, body, partition=turn % self.site.sizes[topic], timestamp_ms=event.get("at"))


def begin(study):
    """Fixes where the study starts to read, before the service sends anything."""
    adaptor.run(study.model_copy(update={"limits": study.limits.model_copy(update={"seconds": 0.01})}))


def stored_events(study):
    """Each one's body, tag and rejection."""
    with closing(open_store(study, create=False)) as store:
        pages = list(store.events(study.name))
    return [row for page in pages for row in zip(page.events.bodies, page.events.tags, page.rejections, strict=True)]
