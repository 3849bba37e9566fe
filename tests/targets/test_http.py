import json
import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest

import adaptor
from adaptor.queries.preflight import preflight_check
from adaptor.runtime import runner
from adaptor.targets.http import endpoints, retry
from beds import sweep
from systems import audit, in_process, stored, write_study


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.sent.append(sent)
        status, body = self.server.configure(self, sent)
        self.server.configuration = sent if status == 200 else self.server.configuration
        self.answer(status, body)

    def do_GET(self):
        self.server.reads += 1
        if answer := self.server.read(self):
            self.answer(*answer)

    def answer(self, status, body, length=None):
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(length or len(content)))
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.sent, self.reads, self.configuration = [], 0, {"x": 0.9}
        self.configure = lambda request, sent: (200, {})
        self.read = lambda request: (200, {"y": self.x})

    @property
    def x(self):
        return self.configuration["x"]

    def study(self, *xs, keys=None, query="", **tables):
        address = f"http://127.0.0.1:{self.server_port}"
        target = {"type": "http", "configuration_url": f"{address}/set{query}", "events_url": f"{address}/get{query}"}
        return sweep(*xs, **{"sampling": {"samples": 5}, "target": target | (keys or {})} | tables)


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setattr(retry, "MIN_BACKOFF_SECONDS", 0.001)
    monkeypatch.setattr(runner, "RETRY_SECONDS", 0.01)
    with Server() as serving:
        threading.Thread(target=serving.serve_forever, args=(0.01,)).start()
        yield serving
        serving.shutdown()


def journal():
    return str(stored("SELECT * FROM journal"))


def means(result):
    return pytest.approx([trial.mean for trial in result.trials])


def test_a_server_that_measures_at_each_read_is_tuned_and_left_on_the_winner(server):
    server.read = lambda _: (200, {"y": server.x + server.reads % 7 / 100})
    tuned = server.study(0.5, 0.1, promotion={"samples": 8})
    result = adaptor.run(tuned)

    assert result.promoted
    assert server.x == 0.1
    assert result.events.accepted == server.reads == 2 * 5 + 2 * 8
    assert audit(tuned).mismatch is None


@pytest.mark.parametrize("lines", [False, True], ids=["list", "lines"])
def test_events_that_gathered_before_a_change_count_for_no_configuration(server, lines):
    waiting = [{"y": 50}] * 2

    def read(_):
        page, waiting[:] = list(waiting), [{"y": server.x}] * 2
        return 200, "\n".join(map(json.dumps, page)).encode() if lines else page

    server.read = read
    assert means(adaptor.run(server.study(0.1, 0.2))) == [0.1, 0.2]


def test_an_echoed_tag_credits_an_event_that_comes_late(server):
    queue = [{"y": 50, "adaptor_tag": "other.t1.s0.candidate"}] * 3

    def read(_):
        queue.append({"y": server.x, "adaptor_tag": server.configuration["adaptor_tag"]})
        return 200, [queue.pop(0)]

    server.read = read
    assert means(adaptor.run(server.study(0.1, 0.2, sampling={"samples": 2}))) == [0.1, 0.2]


def test_with_a_cursor_no_event_is_lost_or_doubled_by_broken_answers_or_a_resume(server):
    log = []

    def read(request):
        start = int(parse_qs(urlsplit(request.path).query).get("cursor", [0])[0])
        log.extend({"y": server.x, "n": len(log), **server.configuration} for _ in range(3))
        page = {"events": log[start : start + 7], "cursor": min(start + 7, len(log)), "more": start + 7 < len(log)}
        if server.reads % 3 == 0:
            return request.answer(200, b'{"events": [', length=500)
        return 200, page

    server.read = read
    adaptor.run(server.study(0.1, 0.2, 0.3, limits={"events": 8}))
    result = adaptor.run(server.study(0.1, 0.2, 0.3))

    assert [json.loads(body)["n"] for (body,) in stored("SELECT body FROM events")] == list(
        range(result.events.accepted)
    )
    assert means(result) == [0.1, 0.2, 0.3]


def test_an_outage_holds_the_run_and_a_restarted_system_gets_its_configuration_again(server):
    def read(_):
        if 3 <= server.reads <= 9 or server.reads == 12:
            server.configuration = {"x": 50}
            return 503, {}
        return 200, {"y": server.x}

    server.read = read
    result = adaptor.run(server.study(0.1, 0.2))

    assert means(result) == [0.1, 0.2]
    assert journal().count("answers 503 Service Unavailable") == 1


def test_a_candidate_that_is_refused_or_breaks_the_system_fails_alone(server):
    server.configure = lambda _, sent: {0.1: (422, b"too\nlow"), 0.2: (500, {})}.get(sent["x"], (200, {}))
    server.read = lambda _: {0.3: (400, b""), 0.4: (500, {})}.get(server.x, (200, {"y": 1}))
    trials = adaptor.run(server.study(0.1, 0.2, 0.3, 0.4, 0.5)).trials

    assert [trial.status for trial in trials] == ["failed"] * 4 + ["completed"]
    assert trials[0].reason.startswith("the system refused it: 422")
    assert trials[0].reason.endswith("(too low)")
    assert "became unreachable three times" in trials[3].reason
    assert server.x == 0.9


def test_a_server_that_drips_is_cut_off_at_the_time_out(server, monkeypatch):
    exchange = endpoints.Endpoints.exchange

    def hurry_only_the_first_read(self, key, method, *rest):
        if method != "GET" or server.reads:
            self = endpoints.Endpoints(self._settings.model_copy(update={"timeout": 60}), None)
        return exchange(self, key, method, *rest)

    monkeypatch.setattr(endpoints.Endpoints, "exchange", hurry_only_the_first_read)

    def read(request):
        if server.reads > 1:
            return 200, {"y": server.x}
        request.answer(200, b" ", length=10_000)
        with suppress(ConnectionError):
            for _ in range(1000):
                time.sleep(0.05)
                request.wfile.write(b" ")
        return None

    server.read = read
    assert means(adaptor.run(server.study(0.1, keys={"timeout": 0.5, "retries": 0}))) == [0.1]
    assert "it timed out after 0.5 s" in journal()


def test_secrets_are_sent_and_never_shown(server):
    server.configure = lambda request, _: (401, f"{request.path} {request.headers['Authorization']}".encode())
    tuned = server.study(0.1, 0.2, keys={"headers": {"authorization": "Bearer open-sesame"}}, query="?key=abracadabra")

    with pytest.raises(adaptor.AdaptorError, match="refuses the baseline: 401") as raised:
        adaptor.run(tuned)
    said = f"{raised.value} {journal()} {preflight_check(tuned)}"
    assert "(/set?<query> <authorization>)" in said
    assert "sesame" not in said
    assert "abracadabra" not in said


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ((302, b""), "No redirect is followed"),
        ((404, b""), "events_url at .* answers 404"),
        ((200, b"1" * (2 << 20)), "over 1 MB"),
        ((200, {"events": [], "cursor": "abc"}), "not a whole number"),
    ],
    ids=["redirect", "wrong path", "huge", "cursor"],
)
def test_an_answer_that_no_retry_mends_ends_the_run_on_the_baseline(server, monkeypatch, answer, message):
    monkeypatch.setattr(endpoints, "MAX_RESPONSE_BYTES", 1 << 20)
    server.read = lambda _: answer

    with pytest.raises(adaptor.AdaptorError, match=message):
        adaptor.run(server.study(0.1))
    assert (server.reads, server.x) == (1, 0.9)


@pytest.mark.parametrize(("login", "encoded"), [(":token", "OnRva2Vu"), ("me:p%C3%A4ss", "bWU6cMOkc3M=")])
def test_a_login_in_the_url_is_sent_and_never_shown(server, login, encoded):
    received = []
    server.configure = lambda request, _: (401, received.append(request.headers["Authorization"]) or received)
    keys = {"configuration_url": f"http://{login}@127.0.0.1:{server.server_port}/set"}

    with pytest.raises(adaptor.AdaptorError, match="refuses the baseline: 401") as raised:
        adaptor.run(server.study(0.1, keys=keys))
    assert set(received) == {f"Basic {encoded}"}
    assert encoded not in f"{raised.value} {journal()}"


def test_check_changes_nothing_and_names_a_url_that_does_not_answer(server):
    preflight_check(server.study(0.1))
    assert (server.sent, server.reads) == ([], 0)

    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        keys = {"events_url": f"http://me:hunter2@127.0.0.1:{unused.getsockname()[1]}/"}
        with pytest.raises(adaptor.AdaptorError, match=r"events_url at http://127.0.0.1:\d+ does not answer"):
            preflight_check(server.study(0.1, keys=keys))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"rollout": {"steps": [0.5]}}, "cannot split its traffic"),
        ({"keys": {"events_url": "file:///events"}}, "target.events_url: should be a URL"),
        ({"keys": {"headers": {"A": "b\nC: d"}}}, "one line of ASCII"),
    ],
)
def test_a_wrong_study_is_refused(server, tables, message):
    with pytest.raises(adaptor.InputError, match=message):
        adaptor.run(server.study(0.1, **tables))


def test_rollback_that_cannot_reach_the_system_says_so_until_it_is_sent_again(server):
    for x in (0.5, 0.1):
        study = server.study(x, promotion={"samples": 8, "blocks": 8}, keys={"retries": 0})
        assert adaptor.run(study := write_study(study.model_dump(mode="json", exclude_none=True))).promoted
    server.configure = lambda request, sent: (503, {})
    with pytest.raises(adaptor.AdaptorError, match=r"could not be given its baseline.*adaptor resend"):
        in_process("rollback", "study.toml")
    assert "may lack its baseline" in in_process("status", "study.toml")
    in_process("report", "study.toml")
    assert "could not be reached" in Path("report.html").read_text(encoding="utf-8")

    server.configure = lambda request, sent: (200, {})
    with pytest.raises(adaptor.InputError, match="use adaptor resend"):
        in_process("rollback", "study.toml")
    assert server.x == 0.1
    assert "The system has x = 0.5" in in_process("resend", "study.toml")
    assert server.x == 0.5
    assert "may lack" not in in_process("status", "study.toml")
    assert audit(study).ok
