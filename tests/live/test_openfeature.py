"""The OpenFeature endpoint, through the official Python and Node providers, with events over HTTP and Kafka."""

import json
import os
import random
import shutil
import subprocess
import sys
import threading
import time
from collections import namedtuple
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import pytest
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext

import adaptor
from adaptor.errors import UnavailableError
from adaptor.protocol import draw
from dashboards import served
from live_system import Service, stored_events
from operator_tools import free_port
from servers import ROOT
from systems import X, even_draw, eventually, in_process, journal, write_study

NODE_PACKAGES = ("server-sdk@1.23.0", "core@1.12.0", "ofrep-provider@0.1.3", "ofrep-core@0.1.4")
TOKEN, FLAG_TOKEN = "steers-0123456789", "evaluates-0123456789"
FLAGS = "/ofrep/v1/evaluate/flags"
USERS = [f"user {number} é" for number in range(40)]
ENDLESS = {"sampling": {"samples": 10**6}, "rollout": {"steps": [0.5]}}

Details = namedtuple("Details", "value variant reason error metadata")


@pytest.fixture(scope="session")
def node_folder():
    """The Node provider is installed once, and kept between test runs."""
    if not (shutil.which("node") and shutil.which("npm")):
        pytest.skip("node and npm are not installed")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = cache / "adaptor-tests" / "+".join(NODE_PACKAGES)
    if not folder.exists():
        draft = folder.with_name(f"{folder.name}.{os.getpid()}")
        draft.mkdir(parents=True)
        options = ["--prefix", draft, "--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
        packages = [f"@openfeature/{each}" for each in NODE_PACKAGES]
        subprocess.run(["npm", "install", *options, *packages], check=True, timeout=300)
        if not folder.exists():
            draft.rename(folder)
    return folder


class Shop(ExitStack):
    """`adaptor serve`, providers that ask it, and a service that gives its events over HTTP. It ends them all."""

    def __init__(self, request):
        super().__init__()
        self.port, self._request = free_port(), request
        self.url = f"http://127.0.0.1:{self.port}"
        self.events_status, self.tags_events = 200, True

    def study(self, *xs, apply=None, **tables):
        defaults = {
            "name": "shop",
            "parameters": {"x": X},
            "objective": {"metric": "timing.y"},
            "search": {"strategy": "list", "configurations": [{"x": x} for x in xs or [0.1]]},
            "sampling": {"samples": 40},
            "promotion": {"samples": 60},
            "limits": {"seconds": 240},
            "apply": {"type": "openfeature", "url": self.url, "token": TOKEN, "timeout": 60} | (apply or {}),
            "measure": {"type": "http", "events_url": self.url},
        }
        return write_study(defaults | tables)

    def spawn(self, command, *options):
        process = self.enter_context(subprocess.Popen([sys.executable, "-m", "adaptor", command, *options]))
        self.callback(process.kill)
        return process

    def serve(self):
        process = self.spawn("serve", "study.toml", f"--port={self.port}", "--token", TOKEN, "--flag-token", FLAG_TOKEN)
        evaluate = self.provider("python")
        eventually(lambda: evaluate("adaptor_tag", "").value)
        return process

    def provider(self, language):
        """Returns a function that evaluates a flag. The default's type chooses the provider's method."""
        return self._node() if language == "node" else self._python()

    def _python(self):
        domain, headers = f"shop {time.monotonic()}", {"Authorization": f"Bearer {FLAG_TOKEN}"}
        provider = OFREPProvider(self.url, headers_factory=lambda: headers, timeout=60)
        self.enter_context(provider.session).trust_env = False
        api.set_provider(provider, domain)
        client = api.get_client(domain)
        kinds = {bool: "boolean", int: "integer", float: "float", str: "string", dict: "object"}

        def evaluate(key, default, user=None):
            found = getattr(client, f"get_{kinds[type(default)]}_details")(key, default, EvaluationContext(user))
            return Details(found.value, found.variant, found.reason, found.error_code, found.flag_metadata)

        return evaluate

    def _node(self):
        Path("node_modules").symlink_to(self._request.getfixturevalue("node_folder") / "node_modules")
        script = shutil.copy(ROOT / "tests/openfeature_clients/evaluate.mjs", ".")
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        node, lock = (
            self.enter_context(subprocess.Popen(["node", script, self.url, FLAG_TOKEN], **pipes)),
            threading.Lock(),
        )

        def evaluate(key, default, user=None):
            with lock:
                print(json.dumps([key, default, user]), file=node.stdin, flush=True)
                return Details(*json.loads(node.stdout.readline()))

        return evaluate

    def measure_over_http(self, evaluate):
        """Returns the table [measure] for a service that handles twenty requests each time that it is read."""
        shop, choose, numbers, noise = self, chooser(evaluate), count(), random.Random(0)

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                requests = [choose(next(numbers)) for _ in range(20 if shop.events_status == 200 else 0)]
                events = [
                    {"x": x, "timing": {"y": noise.gauss(x, 0.05)}, "bad": x == 0} | (tag if shop.tags_events else {})
                    for x, tag in requests
                ]
                self.send_response(shop.events_status)
                self.end_headers()
                self.wfile.write(json.dumps(events).encode())

            def log_message(self, *_):
                pass

        server = self.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        server.daemon_threads = False
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        self.callback(server.shutdown)
        return {"type": "http", "events_url": f"http://127.0.0.1:{server.server_port}", "retries": 0}


@pytest.fixture
def shop(request, monkeypatch):
    monkeypatch.delenv("ADAPTOR_TOKEN", raising=False)
    with Shop(request) as made:
        yield made


def chooser(evaluate):
    """It takes users whose draws are even, so that no sample-ratio check fails by chance."""

    def choose(number):
        salt, tenth = evaluate("adaptor_tag", "default", "anyone").value.rsplit(".", 2)[0], int(10 * even_draw(number))
        users = (f"user {number}-{other}" for other in count())
        user = next(user for user in users if int(10 * draw(salt, user.encode())) == tenth)
        details = evaluate("adaptor_configuration", {"x": 0.9}, user)
        return details.value["x"], {"adaptor_tag": details.variant}

    return choose


def values(evaluate):
    """The values of `x` that users get. -1 stands for a failed evaluation."""
    return {evaluate("x", -1.0, user).value for user in USERS}


def run_offline(study):
    """Fills the store from a function, without the endpoint."""
    noise = random.Random(0)
    return adaptor.run(study.model_copy(update={"apply": None}), lambda c: {"timing": {"y": noise.gauss(c["x"], 0.05)}})


@contextmanager
def endpoint(shop, **access):
    """The endpoint in a thread, for tests that need no process. Yields a client, and points `shop` at it."""
    with served(shop.study(), **access) as web:
        shop.url = str(web.base_url).rstrip("/")
        yield web


@pytest.mark.usefixtures("kafka_patience")
@pytest.mark.parametrize(("language", "source"), [("node", "http"), ("python", "kafka")])
def test_a_study_is_promoted_served_without_a_run_and_rolled_back(request, shop, language, source):
    evaluate = shop.provider(language)
    if source == "kafka":
        site = request.getfixturevalue("site")
        measure = {"type": "kafka", "servers": site.servers, "topics": site.topics}
    else:
        measure = shop.measure_over_http(evaluate)
    tables = {"measure": measure, "guardrails": [{"metric": "bad", "limit": 0.2}], "rollout": {"steps": [0.2, 0.5]}}
    study = shop.study(0.0, 0.2, **tables)
    server = shop.serve()
    service = source == "kafka" and Service(site, chooser(evaluate), late=20)
    result = adaptor.run(study)
    if service:
        service.stop()

    assert [trial.status for trial in result.trials] == ["aborted", "completed", "completed"]
    assert result.promoted
    assert not journal(study, "held")
    arms = {(tag[:2], tag[6:], json.loads(body)["x"]) for body, tag, _ in stored_events(study) if tag.startswith("t")}
    candidates = {("t1", "candidate", 0.0), ("t2", "candidate", 0.2), ("t3", "candidate", 0.2)}
    assert arms == candidates | {(trial, "control", 0.9) for trial in ("t1", "t2", "t3")}
    assert values(evaluate) == {0.2}
    in_process("audit", "study.toml")

    server.kill()
    server.wait()
    shop.serve()
    eventually(lambda: values(evaluate) == {0.2})
    in_process("rollback", "study.toml")
    assert values(evaluate) == {0.9}


def test_a_trial_is_sticky_and_renewed_and_expires_after_a_kill(shop):
    evaluate = shop.provider("node")
    study = shop.study(apply={"expiry": 3}, measure=shop.measure_over_http(evaluate) | {"interval": 1}, **ENDLESS)
    shop.serve()
    run = shop.spawn("run", "study.toml")
    eventually(lambda: 0.1 in values(evaluate))
    time.sleep(3.5)

    salt = eventually(lambda: (tag := evaluate("x", -1.0, "ann")).reason == "SPLIT" and tag).variant.rsplit(".", 2)[0]
    arms = [(0.1, "candidate") if draw(salt, user.encode()) < 0.5 else (0.9, "control") for user in USERS]
    expected = [(x, f"{salt}.s0.{arm}", "SPLIT") for x, arm in arms]
    eventually(lambda: [evaluate("x", -1.0, user)[:3] for user in USERS] == expected)
    assert {evaluate("x", -1.0)[:2] for _ in range(20)} == {(0.9, salt.replace("t1", "b0"))}

    run.kill()
    eventually(lambda: values(evaluate) == {0.9})
    assert {evaluate("x", -1.0, user).reason for user in USERS} == {"STATIC"}
    assert not journal(study, "run_ended")


def test_outages_hold_the_run_and_an_abort_or_sigterm_withdraws_the_trial(shop):
    evaluate = shop.provider("python")
    measure = shop.measure_over_http(shop.provider("python")) | {"interval": 0.5}
    study = shop.study(0.1, 0.2, apply={"expiry": 3600}, measure=measure, **ENDLESS)
    server = shop.serve()
    run = shop.spawn("run", "study.toml")
    eventually(lambda: values(evaluate) == {0.1, 0.9})

    server.kill()
    assert "OpenFeature endpoint" in eventually(lambda: journal(study, "held"))[0]["reason"]
    eventually(lambda: journal(study, "undelivered"))
    assert not journal(study, "released")
    shop.serve()
    eventually(lambda: values(evaluate) == {0.1, 0.9})

    shop.events_status = 400
    eventually(lambda: values(evaluate) == {0.9})
    shop.events_status = 200
    eventually(lambda: values(evaluate) == {0.1, 0.9})
    assert not journal(study, "trial_ended")

    in_process("abort", "study.toml")
    eventually(lambda: values(evaluate) == {0.2, 0.9})
    run.terminate()
    run.wait(90)
    assert values(evaluate) == {0.9}


def test_events_without_a_tag_count_for_no_arm(shop):
    with endpoint(shop):
        shop.tags_events = False
        study = shop.study(measure=shop.measure_over_http(shop.provider("python")), limits={"events": 200})
        result = adaptor.run(study)
    assert {tag for _, tag, _ in stored_events(study)} == {""}
    assert not result.promoted
    assert not any(trial.status == "completed" for trial in result.trials)


@pytest.mark.parametrize("language", ["python", "node"])
def test_each_flag_has_its_type_before_any_run(shop, language):
    parameters = {
        "x": X | {"baseline": 1},
        "threads": {"type": "int", "low": 1, "high": 8, "baseline": 2},
        "codec": {"type": "choice", "values": ["gzip", "zstd"], "baseline": "zstd"},
        "compact": {"type": "choice", "values": [False, True], "baseline": True},
        "ratio": {"type": "choice", "values": [1, 1.5], "baseline": 1},
    }
    baseline = {"x": 1.0, "threads": 2, "codec": "zstd", "compact": True, "ratio": 1.0}
    with served(shop.study(parameters=parameters)) as web:
        shop.url = str(web.base_url).rstrip("/")
        evaluate = shop.provider(language)
        for key, value in (baseline | {"adaptor_configuration": baseline, "adaptor_tag": "default"}).items():
            assert evaluate(key, type(value)(), "ann") == (value, "default", "STATIC", None, {"adaptor_tag": "default"})
        assert evaluate("thread", 7, "ann").error == "FLAG_NOT_FOUND"
        assert evaluate("codec", 7, "ann").error == "TYPE_MISMATCH"
    assert not Path(".adaptor").exists()


def test_bulk_evaluation_has_an_etag_that_follows_the_flags(shop):
    with endpoint(shop) as web:
        request = {"context": {"targetingKey": "ann"}}
        first = web.post(FLAGS, json=request)
        flags = {flag["key"]: flag["value"] for flag in first.json()["flags"]}
        assert flags == {"x": 0.9, "adaptor_configuration": {"x": 0.9}, "adaptor_tag": "default"}
        cached = {"If-None-Match": f'"other", W/{first.headers["etag"]}'}
        again = web.post(FLAGS, json=request, headers=cached)
        assert (again.status_code, again.content, again.headers["etag"]) == (304, b"", first.headers["etag"])

        adaptor.run(shop.study(measure=shop.measure_over_http(shop.provider("python")), limits={"events": 1}))
        assert web.post(FLAGS, json=request, headers=cached).json()["flags"][0]["variant"].endswith(".b0")


def test_a_malformed_evaluation_gets_its_error_code(shop):
    codes = {
        b"{": "PARSE_ERROR",
        b"[]": "PARSE_ERROR",
        b'{"context": 1}': "INVALID_CONTEXT",
        b'{"context": {"targetingKey": true}}': "INVALID_CONTEXT",
        b'{"context": {"targetingKey": "\\ud800"}}': None,
        b'{"context": {"targetingKey": 7}}': None,
        b"": None,
    }
    with endpoint(shop) as web:
        for body, code in codes.items():
            for path in (FLAGS, f"{FLAGS}/x"):
                response = web.post(path, content=body, headers={"Content-Type": "application/json"})
                assert (response.status_code, response.json().get("errorCode")) == (400 if code else 200, code)


def test_an_unreadable_store_gives_an_error_and_no_guess(shop):
    run_offline(shop.study())
    for path in Path(".adaptor").glob("*.*"):
        path.write_bytes(b"damaged" * 1000)
    with endpoint(shop) as web:
        response = web.post(f"{FLAGS}/x", json={})
        assert (response.status_code, response.json()["errorCode"]) == (500, "GENERAL")
        assert web.get("/api/directive").status_code == 503


def test_an_endpoint_that_loses_its_store_keeps_the_baseline_and_the_run_holds_once(shop, monkeypatch):
    def unreachable(*_, **__):
        raise UnavailableError("The store is away.")

    with endpoint(shop):
        evaluate = shop.provider("python")
        measure = shop.measure_over_http(shop.provider("python")) | {"interval": 0.5}
        study = shop.study(measure=measure, apply={"expiry": 3600}, **ENDLESS)
        shop.spawn("run", "study.toml")
        eventually(lambda: 0.1 in values(evaluate))
        with monkeypatch.context() as patch:
            patch.setattr("adaptor.web.live.poller.open_store", unreachable)
            assert "The store is away" in eventually(lambda: journal(study, "held"))[0]["reason"]
            eventually(lambda: values(evaluate) == {0.9})
            time.sleep(1.5)
            assert not journal(study, "released")
        eventually(lambda: 0.1 in values(evaluate))
        shop.close()


def test_a_rollback_says_that_the_endpoint_is_down_and_is_served_once_it_is_back(shop):
    assert run_offline(shop.study()).promoted
    with pytest.raises(adaptor.AdaptorError, match=r"could not be given its baseline.*does not answer"):
        in_process("rollback", "study.toml")
    with endpoint(shop):
        eventually(lambda: values(shop.provider("python")) == {0.9})


def test_an_endpoint_whose_clock_is_ahead_is_refused(shop, monkeypatch):
    monkeypatch.setattr("adaptor.web.live.ofrep.time", SimpleNamespace(time=lambda: time.time() + 600))
    with endpoint(shop), pytest.raises(adaptor.AdaptorError, match="s ahead, so trials would expire early"):
        adaptor.run(shop.study())


def test_the_flag_token_only_evaluates(shop):
    def status(path, method="POST", **headers):
        return web.request(method, path, json={}, headers=headers).status_code

    with endpoint(shop, token=TOKEN, flag_token=FLAG_TOKEN) as web:
        bearer = {"Authorization": f"Bearer {FLAG_TOKEN}"}
        assert status(FLAGS, **bearer) == status(FLAGS, **{"X-API-Key": FLAG_TOKEN}) == 200
        assert status(FLAGS, Authorization=f"Bearer {TOKEN}") == 200
        assert status(FLAGS) == status(FLAGS, Authorization="Bearer wrong") == 401
        assert status(FLAGS, Host="shop.example", **bearer) == status(FLAGS, Origin="http://a.example", **bearer) == 403
        for path, method in (("/api/actions", "POST"), ("/api/directive", "PUT"), ("/api/status", "GET")):
            assert status(path, method, **bearer) == 401
    with pytest.raises(adaptor.InputError, match="needs a different token"):
        in_process("serve", "study.toml", "--flag-token", FLAG_TOKEN)


def test_a_directive_that_the_journal_lacks_is_not_served(shop):
    with endpoint(shop) as web:
        evaluate = shop.provider("python")
        adaptor.run(shop.study(measure=shop.measure_over_http(evaluate), limits={"events": 1}, **ENDLESS))
        identity = web.get("/api/directive").json()["identity"]

        def arm(x, tag):
            return {"configuration": {"x": x}, "tag": f"{identity}.{tag}"}

        stopped = {"control": arm(0.9, "t1.s0.control"), "candidate": arm(0.1, "t1.s0.candidate"), "share": 1}
        stopped |= {"salt": "s", "expires_at": time.time() + 3600, "ttl": 3600}
        directive = {"version": 1, "study": "shop", "revision": 99, "baseline": arm(0.9, "b0")}
        changes = ({}, {"trial": stopped}, {"baseline": arm(0.5, "b0")}, {"study": "other"}, {"version": 2})
        statuses = [web.put("/api/directive", json=directive | change).status_code for change in changes]
        assert statuses == [200, 503, 503, 409, 422]
        assert values(evaluate) == {0.9}


def test_no_trial_starts_without_the_right_endpoint(shop):
    measure = shop.measure_over_http(shop.provider("python"))
    with pytest.raises(adaptor.AdaptorError, match=r"does not answer.*Start `adaptor serve`"):
        adaptor.run(shop.study(measure=measure))
    with endpoint(shop, token=TOKEN):
        shop.study(measure=measure)
        assert "serves this study's flags" in in_process("check", "study.toml")
        for tables, message in (
            ({"apply": {"token": "wrong-secret"}}, "401 Unauthorized. Set apply.token"),
            ({"apply": {"url": f"{shop.url}/other"}}, "404 Not Found. Check apply.url"),
            ({"name": "other"}, "does not serve the study 'other'"),
            ({"store": {"type": "sqlite", "path": "other.db"}}, r"another store.*same \[store\]"),
        ):
            study = shop.study(measure=measure, **tables)
            with pytest.raises(adaptor.AdaptorError, match=message):
                adaptor.run(study)
            assert not journal(study, "trial_started")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"apply": {"expiry": 1}}, "apply.expiry"),
        ({"apply": {"settle": 1}}, "apply.settle: each event names its configuration"),
        ({"apply": {"token": "two words"}}, "apply.token: should be ASCII"),
        ({"apply": {"url": "http://ann:secret@127.0.0.1:9"}}, "apply.url.*no login"),
        ({"parameters": {"x": X, "adaptor_configuration": X}}, "parameters.adaptor_configuration.*Rename it"),
        (
            {"measure": {"type": "command", "run": ["echo", "{x}"], "output": "json"}, "rollout": {"steps": [0.5]}},
            r"steps = \[1.0\]",
        ),
    ],
)
def test_a_wrong_study_is_refused(shop, tables, message):
    with pytest.raises(adaptor.InputError, match=message):
        adaptor.run(shop.study(**tables))


def test_a_holdback_is_served_until_its_run_ends(shop):
    evaluate = shop.provider("python")
    measure = shop.measure_over_http(shop.provider("python")) | {"interval": 0.5}
    tables = {"measure": measure, "rollout": {"steps": [0.5], "holdback": 0.5}}
    assert run_offline(shop.study(**tables)).promoted
    study = shop.study(watch=True, **tables)
    shop.serve()
    run = shop.spawn("run", "study.toml")
    eventually(lambda: values(evaluate) == {0.1, 0.9})
    eventually(lambda: any(tag.endswith("h0.control") for _, tag, _ in stored_events(study)))
    run.terminate()
    run.wait(60)

    assert values(evaluate) == {0.1}
    assert not journal(study, "held")


def test_a_group_is_served_on_after_its_first_candidate_is_aborted(shop):
    with endpoint(shop, token=TOKEN, flag_token=FLAG_TOKEN):
        tables = {"measure": shop.measure_over_http(shop.provider("python")), "promotion": {"enabled": False}}
        tables |= {"guardrails": [{"metric": "bad", "limit": 0.2}], "rollout": {"steps": [0.5], "candidates": 3}}
        result = adaptor.run(study := shop.study(0.0, 0.5, 0.2, **tables))

    assert [trial.status for trial in result.trials] == ["aborted", "completed", "completed"]
    arms = {(tag, json.loads(body)["x"]) for body, tag, _ in stored_events(study) if tag.startswith("t")}
    candidates = {("t1.s0.candidate", 0.0), ("t2.s0.candidate", 0.5), ("t3.s0.candidate", 0.2)}
    assert arms == {("t1.s0.control", 0.9), *candidates}
