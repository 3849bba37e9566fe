import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from adaptor.core.events import EventDemand
from adaptor.runtime.launch import run_watched
from adaptor.targets import open_target
from operator_tools import free_port, probe, scrape
from running import Ended
from systems import eventually

pytestmark = pytest.mark.usefixtures("kafka_patience")

BACKLOG = 9000


def fill(site):
    for number in range(BACKLOG):
        site.producer.send(site.topics[number % 2], b"{}")
    site.producer.flush(60)


def test_lag_falls_as_a_resumed_run_catches_up(site):
    port = free_port()
    study = site.study(limits={"seconds": 0.01}, operations={"metrics": port})
    run_watched(study, None, False, lambda _: None)
    fill(site)
    seen, over = [], threading.Event()

    def watch(_):
        if not seen:
            seen.append((scrape(port), probe(port)))
        if over.is_set():
            raise Ended

    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(run_watched, site.study(operations={"metrics": port}), None, False, watch)
        try:
            eventually(lambda: seen or run.done())
            first, health = seen[0]
            assert (first["lag_events", "loop"], first["activity", "held"], health) == (BACKLOG, 1, ("held", 200, 503))
            last = eventually(lambda: (found := scrape(port))["events_rejected_total"] == BACKLOG and found)
            assert (last["lag_events", "loop"], ("lag_seconds", "loop") in last) == (0, True)
            eventually(lambda: probe(port) == ("turning", 200, 200))
        finally:
            over.set()
            with suppress(Ended):
                run.result()


def test_workers_lag_is_told_apart_from_the_loops(site):
    study = site.study(target={"workers": {"topic": f"{site.name}-sample", "fraction": 0.25}})
    fill(site)
    with closing(open_target(study)) as target:
        target.start("abcdef", 0, {})
        target.poll(EventDemand(1, 1, 1))
        assert {reader: backlog.events for reader, backlog in target.source.lag.items()} == {
            "loop": 0,
            "workers": BACKLOG,
        }
