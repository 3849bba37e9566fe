"""The dashboard's API and its guards, over a real socket."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from pathlib import Path

import httpx
import pytest

import adaptor
from adaptor.runtime import control
from adaptor.web.live import study_feeds
from adaptor.web.read_model import ReadModel
from dashboards import LONG_TRIALS, PATIENCE, Read, SteadySystem, act, listed, put_store_aside, served
from running import running
from stores.proxy import Request, fault, proxy
from systems import System, audit, eventually, in_process, journal, stored

pytestmark = pytest.mark.usefixtures("even_draws")
TOKEN = "a-token-for-this-test"
PAUSE = {"action": "pause"}


def test_api_steers_a_run():
    tables = LONG_TRIALS | {"promotion": {"approval": True, "samples": 200}}
    study, system = listed(0.8, **tables), SteadySystem([0.8])
    with served(study) as web:
        assert web.get("/api/status").json()["run"] == "never"
        assert "not run yet" in act(web, 409, **PAUSE)["detail"]
        assert not Path(".adaptor").exists()
        with running(study, system) as run:
            eventually(lambda: 0.8 in system.xs())
            act(web, **PAUSE)
            assert "paused already" in act(web, 409, **PAUSE)["detail"]
            act(web, action="propose", configuration={"x": 0.1})
            status = web.get("/api/status").json()
            assert (status["run"], status["standing"]["paused"], status["events"]["accepted"]) == (
                "running",
                True,
                len(system.calls),
            )
            act(web, action="abort", trial=1)
            act(web, action="resume")
            (asked,) = eventually(lambda: web.get("/api/status").json()["standing"]["awaiting"])
            act(web, action="reject", trial=asked["trial"])
            assert not run.result().promoted
        assert web.get("/api/result").json() == json.loads(in_process("status", "study.toml", "--json"))
        assert web.get("/api/journal", params={"start": 2, "limit": 3}).json() == journal(study)[2:5]
        described = web.get("/openapi.json").json()["paths"]["/api/actions"]["post"]["requestBody"]
        assert len(described["content"]["application/json"]["schema"]["oneOf"]) == 11
        assert "A better" not in Read(web.get("/report").text).text
    assert audit(study).ok


def test_malformed_requests_are_explained_and_reach_no_store():
    adaptor.run(study := listed(0.1), System())
    with served(study) as web:
        json_type = {"Content-Type": "application/json"}
        for body, complaint in [
            (b'{"action": "dance"}', "'pause'"),
            (b'{"action": "abort"}', "trial: Field required"),
            (b'{"action": "propose", "configuration": {"x": NaN}}', "finite"),
            (b'{"action": "propose", "configuration": {"\\ud800": "\\ud800"}}', "string"),
            (b"{", "JSON"),
        ]:
            response = web.post("/api/actions", content=body, headers=json_type)
            assert (response.status_code, complaint in response.json()["detail"]) == (422, True), response.text
        assert web.post("/api/actions", content=b" " * 1_000_001, headers=json_type).status_code == 413
        assert "Did you mean 'test'" in act(web, 404, study="tset", **PAUSE)["detail"]
        assert web.get("/", params={"study": "tset"}).status_code == 404
        assert web.get("/view", params={"trials": -1}).status_code == 422
        assert web.get("/view", params={"trials": 10**30, "search": 99}).status_code == 200
        assert web.get("/static/..%2Frendering.py").status_code == 404
    assert stored("SELECT * FROM actions") == []


def test_only_the_dashboards_own_page_can_act():
    adaptor.run(study := listed(0.1), System())
    with served(study) as web:
        own = str(web.base_url).rstrip("/")
        for headers, status in [
            ({"Origin": "https://other.example"}, 403),
            ({"Origin": "null"}, 403),
            ({"Origin": "http://127.0.0.1:1"}, 403),
            ({"Sec-Fetch-Site": "same-site"}, 403),
            ({"Host": "other.example", "Origin": "http://other.example"}, 403),
            ({"Host": "127.0.0.1.other.example"}, 403),
            ({"Content-Type": "text/plain"}, 415),
            ({"Content-Type": "application/x-www-form-urlencoded"}, 415),
        ]:
            assert web.post("/api/actions", json=PAUSE, headers=headers).status_code == status, headers
        assert web.get("/api/status", headers={"Host": "other.example"}).status_code == 403
        assert stored("SELECT * FROM actions") == []
        assert web.post("/api/actions", json=PAUSE, headers={"Origin": own}).status_code == 200
        policy = web.get("/").headers["Content-Security-Policy"]
        assert all(rule in policy for rule in ("default-src 'none'", "script-src 'self';", "frame-ancestors 'none'"))


def test_token_is_needed_to_read_and_to_act(caplog):
    caplog.set_level("DEBUG")
    adaptor.run(study := listed(0.1, name="private-name"), System())
    with served(study, token=TOKEN, names=("proxy.example",)) as web:
        for headers in ({}, {"Authorization": f"Bearer {TOKEN[:-1]}"}, {"Authorization": b"Bearer \xff"}):
            for path in ("/", "/view", "/report", "/api/status", "/api/studies", "/api/journal", "/openapi.json"):
                response = web.get(path, headers=headers)
                assert (response.status_code, "private-name" in response.text) == (401, False)
            assert web.post("/api/actions", json=PAUSE, headers=headers).status_code == 401
        web.headers["Authorization"] = f"Bearer {TOKEN}"
        assert TOKEN not in web.get("/", headers={"Host": "proxy.example"}).raise_for_status().text
        act(web, **PAUSE)
    assert len(journal(study, "acted")) == 1
    assert TOKEN not in caplog.text


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--host", "0.0.0.0"], "needs a token"),
        (["--host", "0.0.0.0", "--token", ""], "needs a token"),
        (["--allow-host", "proxy.example"], "needs a token"),
        (["--token", "two words"], "no space"),
        ([], "Cannot listen on 127.0.0.1"),
    ],
)
def test_serve_refuses(options, complaint, monkeypatch):
    monkeypatch.delenv("ADAPTOR_TOKEN", raising=False)
    listed(0.1)
    # On a port that is taken, so that a broken guard still opens nothing.
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(adaptor.InputError, match=complaint):
        in_process("serve", "study.toml", "--port", taken.getsockname()[1], *options)


def test_serve_takes_its_token_from_the_environment_and_ends_at_ctrl_c():
    listed(0.1)
    arguments = [sys.executable, "-m", "adaptor", "serve", "study.toml", "--port", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(arguments, env=os.environ | {"ADAPTOR_TOKEN": TOKEN}, **pipes) as server:
        try:
            address = server.stdout.readline().split()[-1]
            assert address.startswith("http://127.0.0.1:")
            with httpx.Client(base_url=address, trust_env=False, timeout=60, headers={"Connection": "close"}) as web:
                assert web.get("/").status_code == 401
                web.headers["Authorization"] = f"Bearer {TOKEN}"
                eventually(lambda: "has not run yet" in web.get("/").raise_for_status().text)
            server.send_signal(signal.SIGINT)
            assert server.communicate(timeout=60)[0].count("\n") <= 1, "it logs nothing"
            assert server.returncode == 0
        finally:
            server.kill()


def test_another_study_is_steered_only_through_its_run():
    name = "other/ä?&"
    adaptor.run(other := listed(0.5, name=name), System())
    with served(listed(0.1)) as web:
        assert web.get("/api/studies").json() == {"served": "test", "studies": [name, "test"]}
        assert "could not reach its system" in act(web, 409, name, action="rollback", to=0)["detail"]
        assert stored("SELECT * FROM actions") == []
        with running(listed(0.1, name=name, **LONG_TRIALS), system := SteadySystem([0.1])):
            eventually(lambda: 0.1 in system.xs())
            assert "x = 0.9" in act(web, 200, name, action="rollback", to=0)["outcome"]
    assert audit(other).ok


def test_killed_run_and_replaced_store_are_noticed(monkeypatch):
    was_killed = study_feeds.was_killed
    monkeypatch.setattr(
        study_feeds, "was_killed", lambda *it: time.sleep(0.1) or was_killed(*it)
    )  # as on Elasticsearch
    adaptor.run(study := listed(0.1, limits={"events": 50}), System())
    stored("DELETE FROM journal WHERE entry LIKE '%run_ended%'")
    with served(study) as web:
        assert web.get("/api/status").json()["run"] == "killed", "a program may ask only once"
        assert "The run was killed" in Read(web.get("/").text).text
        act(web, **PAUSE)
        assert web.get("/api/status").json()["run"] == "ended"
        put_store_aside(web)
        result = adaptor.run(listed(0.2), System())
        assert adaptor.Result.model_validate(web.get("/api/result").json()) == result


def test_program_is_not_given_an_old_answer_while_the_store_is_slow(monkeypatch):
    adaptor.run(study := listed(0.1), System())
    read, answers = ReadModel.read, threading.Event()
    with served(study) as web, monkeypatch.context() as patched:
        web.get("/api/status").raise_for_status()
        patched.setattr(ReadModel, "read", lambda *arguments: answers.wait(PATIENCE) and read(*arguments))
        patched.setattr(study_feeds, "STORE_TIMEOUT_SECONDS", 0.01)
        response = web.get("/api/status")
        answers.set()
    assert (response.status_code, "slow to answer" in response.text) == (503, True)


def test_rollback_names_its_baseline_though_the_store_then_goes_away(monkeypatch):
    adaptor.run(study := listed(0.1), System())
    carry_out = control.act

    def away(*_):
        raise OSError("away")

    def then_away(*arguments):
        monkeypatch.setattr(ReadModel, "read", away)
        carry_out(*arguments)

    monkeypatch.setattr(control, "act", then_away)
    with served(study) as web:
        assert act(web, action="rollback", to=0)["outcome"].startswith("Rolled back to x = 0.9 in the journal.")


def test_run_counts_as_alive_while_its_journal_is_being_taken_in(monkeypatch):
    study, take, asked = listed(0.1, **LONG_TRIALS), ReadModel.apply_update, []
    with running(study, SteadySystem([0.1])), closing(study_feeds.StudyFeed(study, "test")) as it:
        with it.read_model():
            pass
        eventually(it.is_alive)

        def take_and_ask(*arguments):
            if not asked:
                asked.append(pool.submit(it.is_alive))
                wait(asked, timeout=0.1)  # only a wrong answer can come so soon
            take(*arguments)

        with ThreadPoolExecutor(1) as pool:
            monkeypatch.setattr(ReadModel, "apply_update", take_and_ask)
            eventually(lambda: it.is_alive() and asked)
            assert asked[0].result()


def test_page_keeps_what_it_knows_while_elasticsearch_is_away(elasticsearch_url):
    with proxy(elasticsearch_url) as server:
        store = {"type": "elasticsearch", "url": server.url, "prefix": f"web-{uuid.uuid4().hex[:8]}"}
        study = listed(0.1, store=store, sampling={"samples": 20})
        assert adaptor.run(study, System()).promoted
        with served(study) as web:
            assert web.get("/api/result").json()["promoted"]
            server.rule = lambda _: fault(503, "unavailable")
            assert "store is unreachable" in act(web, 503, action="rollback", to=0)["detail"]
            page = Read(web.get("/").text).text
            assert ("The store is unreachable" in page, "A better configuration" in page) == (True, True)
            server.rule = Request.forward
            act(web, action="rollback", to=0)
            assert "was rolled back" in Read(web.get("/").text).text
