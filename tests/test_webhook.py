"""The webhook, against a real HTTP server."""

import logging
import re
import socket
import threading
from http.client import HTTPConnection
from pathlib import Path

import pytest

import adaptor
from adaptor.operations import webhook
from adaptor.runtime.launch import run_watched
from operator_tools import SECRET, Call, receiver
from running import SlowSystem, listed, running
from stores.proxy import certificate
from systems import COMPLAINTS, System, eventually, in_process, journal

# Released: receivers rely on each.
COMMON = {"id", "kind", "study", "situation", "time", "entry", "text", "events", "configuration", "objective"}
FIELDS = {
    "abort": COMMON | {"trial", "phase", "reason", "candidate", "control", "guardrails"},
    "promotion": COMMON | {"verdict"},
    "approval": COMMON | {"verdict", "trial"},
    "rollback": COMMON | {"undone", "reason", "by_hand"},
}


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    monkeypatch.setattr(webhook, "FLUSH_SECONDS", 60)


@pytest.fixture
def hook(monkeypatch, caplog):
    monkeypatch.setattr(webhook, "RETRY_DELAYS", (0.01, 0.02, 0.03))
    caplog.set_level(logging.DEBUG)
    with receiver() as server:
        yield server
    logged = "".join(map(logging.Formatter().format, caplog.get_records("call")))
    assert SECRET not in logged


def hooked(url, *values, settings=None, **tables):
    settings = {"url": url, "timeout": 60} | (settings or {})
    return listed(*values, guardrails=COMPLAINTS, operations={"webhook": settings}, **tables)


def harmful_below(x, kind=System):
    return kind(complaints=lambda configuration: 0.9 if configuration["x"] < x else 0.0)


def waiting_for_a_call(hook, first):
    """Its second trial waits until the first one's abort has left the queue, where later messages may overtake it."""
    system = harmful_below(0.1)

    def measure(configuration):
        eventually(lambda: configuration["x"] in (first, 0.9) or hook.calls)
        return system(configuration)

    return measure


def test_abort_and_promotion_are_announced_once_and_after_they_are_stored(hook):
    study, stored = hooked(hook.url, 0.0, 0.1, settings={"headers": {"Authorization": f"Bearer {SECRET}"}}), []
    hook.rule = lambda call: (stored.append(journal(study)[call.message["entry"]]["kind"]), call.answer())
    result = adaptor.run(study, waiting_for_a_call(hook, 0.0))
    adaptor.run(study, System())
    assert (hook.kinds(), stored) == (["abort", "promotion"], ["trial_ended", "promoted"])
    assert [set(call.message) for call in hook.calls] == [FIELDS[kind] for kind in hook.kinds()]
    abort, promotion = (call.message for call in hook.calls)
    assert (abort["study"], abort["configuration"], abort["reason"]) == ("test", {"x": 0.0}, result.trials[0].reason)
    assert abort["guardrails"][0]["candidate"]["mean"] > abort["guardrails"][0]["limit"] == 0.12
    assert (promotion["verdict"]["p"], promotion["events"]["accepted"]) == (result.verdict.p, result.events.accepted)
    assert "promoted `x = 0.1`" in promotion["text"]
    assert abort["id"] != promotion["id"]
    assert (hook.calls[0].headers["authorization"], hook.calls[0].path.count(SECRET)) == (f"Bearer {SECRET}", 2)
    assert SECRET not in repr(study)
    assert not any(SECRET.encode() in file.read_bytes() for file in Path(".adaptor").iterdir() if file.is_file())


def test_abort_gives_the_thresholds_that_applied(hook):
    guardrails = [
        {"metric": "y", "statistic": "mean", "at_least": 0.5},
        {"metric": "y", "statistic": "p50", "worse_by": 0.5},
    ]
    objective, settings = {"metric": "y", "statistic": "p90"}, {"url": hook.url, "timeout": 60}
    adaptor.run(listed(0.1, objective=objective, guardrails=guardrails, operations={"webhook": settings}), System())
    abort = hook.calls[0].message
    floor, relative = abort["guardrails"]
    assert (abort["objective"], floor["is_floor"], relative["is_floor"]) == ("y p90", True, False)
    assert floor["candidate"]["mean"] < floor["limit"] == 0.5
    assert relative["limit"] == pytest.approx(1.5 * relative["control"]["mean"])


def test_approval_and_rollback_are_announced_with_the_loop_down(hook):
    study = hooked(hook.url, 0.1, promotion={"approval": True})
    with running(study, harmful_below(0, SlowSystem)):
        eventually(hook.kinds)
    in_process("approve", "study.toml")
    in_process("rollback", "study.toml")
    assert hook.kinds() == ["approval", "promotion", "rollback"]
    assert [set(call.message) for call in hook.calls] == [FIELDS[kind] for kind in hook.kinds()]
    rollback = hook.calls[2].message
    assert (rollback["undone"], rollback["configuration"], rollback["by_hand"]) == ({"x": 0.1}, {"x": 0.9}, True)


def test_only_the_chosen_kinds_are_sent(hook):
    url = hook.url.replace("//", "//me:p%40ss@")
    adaptor.run(hooked(url, 0.0, 0.1, settings={"on": ["promotion"]}), harmful_below(0.1))
    assert (hook.kinds(), hook.calls[0].headers["authorization"]) == (["promotion"], "Basic bWU6cEBzcw==")


def test_token_without_a_user_in_the_url_is_sent(hook):
    adaptor.run(hooked(hook.url.replace("//", "//:token@"), 0.1), harmful_below(0))
    assert hook.calls[0].headers["authorization"] == "Basic OnRva2Vu"


def test_users_text_is_no_markup_in_a_chat(hook):
    value = "`*b* <!channel> @here\n[a](https://a.example) &lt;\u202e"
    choice = {"x": {"type": "choice", "values": ["plain", value], "baseline": "plain"}}
    study = listed(value, parameters=choice, operations={"webhook": hook.url})
    adaptor.run(study, System(lambda configuration: configuration["x"] == "plain"))
    (message,) = (call.message for call in hook.calls)
    assert message["configuration"] == {"x": value}
    assert not re.search("[<>@&\n\u202e]|://", message["text"])
    assert re.sub("`[^`]+`", "_", message["text"]) == "Study _: promoted _. _"


def test_abort_quotes_its_configuration_situation_and_reason(hook):
    system = harmful_below(0.1)
    adaptor.run(hooked(hook.url, 0.0, situation={"region": {}}), lambda each: system(each) | {"region": "@here"})
    text = hook.calls[0].message["text"]
    assert re.sub("`[^`]+`", "_", text) == "Study _: trial 1 of _ in _ ended as aborted: _."
    assert "@" not in text


def test_passing_failure_is_retried_under_the_same_id(hook):
    statuses = [503, 429, 200]
    hook.rule = lambda call: call.answer(statuses.pop(0))
    adaptor.run(hooked(hook.url, 0.1), harmful_below(0))
    assert (len(hook.calls), len({call.message["id"] for call in hook.calls})) == (3, 1)


@pytest.mark.parametrize(
    ("rule", "attempts", "words"),
    [
        (Call.hang, 4, "did not answer within 0.2 s"),
        (Call.drip, 4, "did not answer within 0.2 s"),
        (lambda call: None, 4, "hung up"),
        (lambda call: call.wfile.write(f"{call.path}\r\n\r\n".encode()), 4, "was not HTTP"),
        (lambda call: call.wfile.write(b"HTTP/1.1 404 No\r\nno colon\r\n\r\n"), 1, "answered 404"),
        (lambda call: call.answer(307, Location=call.server.url), 1, "follows no redirect"),
    ],
    ids=["hangs", "drips", "hangs up", "echoes", "malformed", "redirects"],
)
def test_failure_is_logged_and_changes_no_result(hook, caplog, rule, attempts, words):
    hook.rule, timeout = rule, 0.2 if "0.2 s" in words else 60
    result = adaptor.run(hooked(hook.url, 0.1, settings={"timeout": timeout}), harmful_below(0))
    assert result == adaptor.run(listed(0.1, guardrails=COMPLAINTS, store={"path": "other.db"}), harmful_below(0))
    # Not its calls: an attempt may time out before it has sent anything.
    eventually(lambda: len(hook.connections) == attempts)
    assert re.search(f"did not accept the promotion at entry .*{words}", caplog.text)


def test_refused_connection_is_logged(hook, caplog):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unheard.getsockname()[1]}/{SECRET}"
        assert adaptor.run(hooked(url, 0.1), harmful_below(0)).promoted
    assert "it refused the connection" in caplog.text


def test_run_ends_while_its_first_call_still_hangs(hook, caplog, monkeypatch):
    monkeypatch.setattr(webhook, "FLUSH_SECONDS", 0.2)
    hook.rule = Call.hang
    assert adaptor.run(hooked(hook.url, 0.0, 0.1), waiting_for_a_call(hook, 0.0)).promoted
    assert re.search(r"had not accepted the abort at entry \d+, the promotion", caplog.text)
    eventually(lambda: "adaptor-webhook" not in [thread.name for thread in threading.enumerate()], 20)


def test_call_that_is_still_connecting_when_the_run_ends_is_not_made(hook, caplog, monkeypatch):
    connect, connecting, left = HTTPConnection.connect, [], threading.Event()

    def slowly(connection):
        connecting.append(threading.current_thread())
        left.wait(60)
        connect(connection)

    monkeypatch.setattr(HTTPConnection, "connect", slowly)
    monkeypatch.setattr(webhook, "FLUSH_SECONDS", 0)
    run_watched(
        hooked(hook.url, 0.1), harmful_below(0), False, lambda loop: eventually(lambda: loop.running or connecting)
    )
    left.set()
    eventually(lambda: not connecting[0].is_alive())
    assert (hook.calls, "had not accepted the promotion" in caplog.text) == ([], True)


def test_full_queue_drops_aborts_and_keeps_the_promotion(hook, caplog, monkeypatch):
    monkeypatch.setattr(webhook, "MAX_QUEUED", 2)
    study = hooked(hook.url, 0.01, 0.02, 0.03, 0.04, 0.05, 0.1)
    hook.rule = lambda call: (eventually(lambda: journal(study, "run_ended")), call.answer())
    adaptor.run(study, waiting_for_a_call(hook, 0.01))
    assert sorted(hook.kinds()) == ["abort", "abort", "promotion"]
    assert "dropped from its queue: 3" in caplog.text


def test_https_needs_a_trusted_certificate(caplog):
    with receiver(certificate("hook")) as hook:
        adaptor.run(hooked(hook.url, 0.1), harmful_below(0))
        assert (hook.calls, "certificate is not trusted" in caplog.text) == ([], True)
        hooked(hook.url, 0.1, settings={"ca_file": "hook.pem"})
        in_process("rollback", "study.toml")
        assert hook.kinds() == ["rollback"]
        with pytest.raises(adaptor.InputError, match=r"Cannot read .*\. Check operations\.webhook\.ca_file"):
            adaptor.run(hooked(hook.url, 0.1, settings={"ca_file": "none.pem"}), System())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"url": f"ftp://127.0.0.1/{SECRET}"}, "starts with https://"),
        ({"url": f"http://127.0.0.1:{SECRET}/"}, "starts with https://"),
        ({"headers": {"Key": f"{SECRET}\nHost: a"}}, "one line of ASCII"),
        ({"headers": {f"Key: {SECRET}": ""}}, "header's name"),
        ({"headers": {"Content-Length": "1"}}, "adaptor sets Content-Length itself"),
        ({"on": ["promotions"]}, "Did you mean 'promotion'"),
    ],
)
def test_mistake_is_named_without_the_secret(settings, words):
    with pytest.raises(adaptor.InputError, match=words) as caught:
        hooked("http://127.0.0.1/", 0.1, settings=settings)
    assert SECRET not in str(caught.value)
