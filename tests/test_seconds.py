"""`seconds` in a formula, on each source. Durations are only bounded from below, or by far, since machines stall."""

import json
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

import adaptor
from adaptor.core.directive import Arm, Directive
from adaptor.core.events import EventDemand, Events
from adaptor.targets import base
from adaptor.targets.base import UNSETTLED, Actuator, EventSource, Target
from systems import audit, listing, stored

THROUGHPUT = {"formula": "count() / seconds", "goal": "maximize"}


def throughput(*xs, **tables):
    return listing(*xs, **{"objective": THROUGHPUT, "sampling": {"samples": 10}, "promotion": {"samples": 40}} | tables)


def events():
    return [json.loads(body) | {"tag": tag} for tag, body in stored("SELECT tag, body FROM events ORDER BY position")]


def test_a_function_that_is_faster_is_promoted():
    def system(configuration):
        time.sleep(0.03 * configuration["x"])
        return {}

    tuned = throughput(0.05, 1.0)
    result = adaptor.run(tuned, system)

    assert (result.promoted, result.best) == (True, {"x": 0.05}), result.verdict
    assert min(each["adaptor_seconds"] for each in events() if each["tag"].endswith("control")) >= 0.027
    assert audit(tuned).ok


@pytest.mark.parametrize("tables", [{}, {"parallel": {"workers": 1}}], ids=["in process", "in a worker"])
def test_a_function_s_own_seconds_are_kept(tables):
    tuned = throughput(0.25, 0.5, promotion={"enabled": False}, **tables)
    result = adaptor.run(tuned, lambda configuration: {"adaptor_seconds": 4} if configuration["x"] == 0.25 else {})

    assert result.trials[0].mean == 0.25
    assert result.trials[1].samples == 10


def test_a_command_is_timed_by_its_own_run():
    target = {"type": "command", "run": ["sleep", "{x}"]}
    (trial,) = adaptor.run(
        throughput(0.05, target=target, sampling={"samples": 2}, promotion={"enabled": False})
    ).trials

    assert [each["adaptor_seconds"] for each in events()] == [each["seconds"] for each in events()]
    assert trial.mean == pytest.approx(2 / sum(each["seconds"] for each in events()))


def test_a_tuner_times_from_the_first_ask_to_tell():
    tuned = throughput(0.1, promotion={"enabled": False})
    with adaptor.Tuner(tuned) as tuner:
        tuner.ask()
        time.sleep(0.1)
        tuner.tell(tuner.ask(), [{}, {"other": 1}])
        later = tuner.ask()
    with adaptor.Tuner(tuned) as tuner:
        with pytest.raises(adaptor.InputError, match="cannot time a request that another one gave out"):
            tuner.tell(later.id, [{}])
        tuner.tell(later.id, [{"adaptor_seconds": 3}])

    first, second, third = (each["adaptor_seconds"] for each in events())
    assert first == second >= 0.05
    assert third == 3
    assert audit(tuned).ok


@contextmanager
def benchmark_server():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            time.sleep(0.01)
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b'{"requests": 5}\n')

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def test_http_leaves_out_its_own_settling():
    with benchmark_server() as url:
        target = {"type": "http", "configuration_url": url, "events_url": url, "settle": 1}
        tuned, began = throughput(0.1, target=target, promotion={"enabled": False}), time.monotonic()
        (trial,) = adaptor.run(tuned).trials

    assert trial.samples == 10
    assert 0.1 <= sum(each["adaptor_seconds"] for each in events()) <= time.monotonic() - began - 1
    assert audit(tuned).ok


class Stream(EventSource, Actuator):
    """A stream with a clock of its own, which the test moves."""

    is_passive, behind = True, None

    def __init__(self):
        self.now, self.batch = 1000.0, Events()
        self.time = self.monotonic = lambda: self.now

    def apply(self, directive):
        self.now += 60

    def poll(self, demand):
        return self.batch


@pytest.fixture
def stream(monkeypatch):
    stream = Stream()
    monkeypatch.setattr(base, "time", stream)
    with closing(Target(stream, stream, settle=5)) as stream.target:
        stream.target.time_events()
        yield stream


def change(stream, tag):
    stream.target.apply(Directive(Arm({"x": tag}, tag)))
    stream.now += 5


def read(stream, after, tags):
    stream.now += after
    stream.batch = Events([b'{"y": 1} '] * len(tags), list(tags))
    batch = stream.target.poll(EventDemand(1, 1, 1))
    return [(tag, each["adaptor_seconds"]) for tag, each in zip(batch.tags, batch.decoded.records, strict=True)]


def test_a_stream_is_charged_its_empty_polls_but_not_applying_or_settling(stream):
    change(stream, "a")

    assert read(stream, 3, "") == []
    assert read(stream, 1, "aa") == [("a", 2)] * 2
    assert read(stream, 1, "aaaa") == [("a", 0.25)] * 4


def test_late_events_change_the_rate_of_neither_arm(stream):
    change(stream, "a")
    read(stream, 4, "aa")
    change(stream, "b")

    assert read(stream, 3, "aaab") == [("a", 2)] * 3 + [("b", 3)]


def test_a_backlog_is_not_taken_for_speed(stream):
    change(stream, "a")
    stream.behind = "it is catching up"
    assert read(stream, 9, "ab") == [(UNSETTLED, 0)] * 2
    stream.behind = None
    assert read(stream, 1, "a") == [("a", 1)]
    stream.behind = "it is catching up"
    assert read(stream, 0, "aaa") == [("a", 1)] * 3


def test_only_json_objects_that_lack_the_field_get_it(stream):
    change(stream, "a")
    bodies = [b"[1]", b"{broken", b'{"adaptor_seconds": 7}', b" { }\n"]
    stream.now, stream.batch = stream.now + 4, Events(bodies, ["a"] * 4)

    assert stream.target.poll(EventDemand(1, 1, 1)).bodies == [*bodies[:3], b' { "adaptor_seconds":1.0}']


def test_advice_names_the_fields_of_a_formula():
    tuned = throughput(0.1, objective={"formula": "sum(bytes) / seconds + mean(cpu)"})

    with pytest.raises(adaptor.InputError, match=r"return \{'bytes': value, 'cpu': value\}"):
        adaptor.run(tuned, lambda _: 1.5)
    with adaptor.Tuner(tuned) as tuner, pytest.raises(adaptor.InputError, match=r"\[\{'bytes': 1.5, 'cpu': 1.5\}\]"):
        tuner.tell(tuner.ask(), [1.5])
