"""A worker and the loop's target in the test's own process, so that a test decides when each one reads."""

from contextlib import closing, nullcontext
from unittest.mock import patch

from kafka import KafkaProducer

from adaptor.runtime import ingest_worker
from adaptor.stores import open_store
from adaptor.targets import open_target
from adaptor.targets.kafka import group_consumer
from systems import eventually


def with_workers(site):
    workers = {"topic": f"{site.name}-sample", "fraction": 1}
    return site.study(target={"topics": site.topics[1:], "workers": workers})


def send(site, *bodies, **options):
    """Each in a batch of its own."""
    with KafkaProducer(bootstrap_servers=site.servers, enable_idempotence=False, **options) as producer:
        for body in bodies:
            producer.send(site.topics[1], body).get(30)


def archived(study):
    with closing(open_store(study, create=False)) as store:
        return [body for page in store.archived(study.name) for body in page.events.bodies]


def work_until(study, condition, first=lambda: None):
    """The losses that a worker reports until then. `first` is called once it has joined."""
    said = []

    class Signals:
        turns = 0

        def __bool__(self):
            self.turns += 1
            assert self.turns < 600, f"waited in vain: {said}"
            return bool(said and condition())

    def say(line):
        said.append(line)
        # It says so again whenever it has had to join anew.
        if line.startswith("Working") and sum(each.startswith("Working") for each in said) == 1:
            first()

    with (
        patch.object(ingest_worker, "deferred_signals", lambda: nullcontext(Signals())),
        patch.object(group_consumer, "IDLE_SECONDS", 0.5),
    ):
        ingest_worker.work(study, say)
    return [line for line in said if not line.startswith(("Working", "Stored")) and "Trying again" not in line]


class Loop:
    def __init__(self, site, study, cursor=None):
        self.target, self.bodies, self.notes = site.enter_context(closing(open_target(study))), [], []
        self.target.start("run", 0, cursor or {})

    def poll(self):
        try:
            events = self.target.poll(None)
        finally:
            self.notes += self.target.notes()
        self.bodies += events.bodies

    def read_until(self, last):
        start = len(self.bodies)
        eventually(lambda: self.poll() or last in self.bodies, seconds=30)
        return self.bodies[start:]

    def stop(self):
        """The cursor that a run would store."""
        self.target.close()
        return self.target.source.cursor
