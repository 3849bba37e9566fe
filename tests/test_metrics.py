"""The metrics and the health checks of a running study."""

import json
import socket
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pytest

import adaptor
from adaptor.loop.machine import Loop
from adaptor.runtime import run_start, runner
from adaptor.stores import open_store, sqlite
from operator_tools import free_port, get, probe, scrape
from running import SlowSystem, listed, running
from systems import COMPLAINTS, System, eventually, in_process, journal


@pytest.fixture
def port():
    return free_port()


def showing(port, key, value=1):
    return eventually(lambda: (found := scrape(port)).get(key) == value and found)


def test_metrics_follow_a_trial(port):
    guardrails = [*COMPLAINTS, {"metric": "complaint", "limit": 0.5}, {"metric": "y", "statistic": "mean", "limit": 5}]
    study = listed(0.1, guardrails=guardrails, operations={"metrics": port})
    with running(study, SlowSystem([0.1], noise=0, complaints=lambda _: 0)):
        found = showing(port, ("guardrail_baseline_mean", "y mean"), pytest.approx(0.9))
        assert (found["activity", "search"], found["candidate_share_ratio"], found["open_trials"]) == (1, 0.5, 1)
        assert sum(value for key, value in found.items() if key[0] == "activity") == 1
        assert found["guardrail_limit_ratio", "complaint rate"] == 0.12
        found = showing(port, ("guardrail_candidate_mean", "y mean"), pytest.approx(0.1))
        assert found["guardrail_candidate_ratio", "complaint rate"] == 0
        assert (probe(port), get(port, "/")[0]) == (("turning", 200, 200), 404)
        in_process("pause", "study.toml")
        assert showing(port, ("activity", "paused"))["candidate_share_ratio"] == 0
        in_process("resume", "study.toml")
    # The port is free again.
    socket.create_server(("127.0.0.1", port)).close()


def test_watched_baseline_has_a_rate(port):
    guardrails = [{"metric": "y", "statistic": "mean", "limit": 5}]
    study = listed(0.1, watch=True, guardrails=guardrails, operations={"metrics": port})
    with running(study, system := SlowSystem(noise=0)):
        showing(port, ("activity", "watching"))
        system.slow = {0.1}
        found = showing(port, ("guardrail_baseline_mean", "y mean"), pytest.approx(0.1))
    assert ("guardrail_candidate_mean", "y mean") not in found


def test_floor_percentile_and_relative_guardrails_have_their_thresholds(port):
    guardrails = [
        {"metric": "y", "statistic": "mean", "at_least": 0.01},
        {"metric": "y", "statistic": "p50", "limit": 5, "worse_by": 0.1},
    ]
    study = listed(0.1, guardrails=guardrails, operations={"metrics": port})
    with running(study, SlowSystem([0.1], noise=0)):
        showing(port, ("guardrail_candidate_percentile", "y p50"), pytest.approx(0.1, rel=0.02))
        found = showing(port, ("guardrail_limit_percentile", "y p50"), pytest.approx(0.99, rel=0.02))
    assert found["guardrail_floor_mean", "y mean"] == 0.01
    assert ("guardrail_limit_mean", "y mean") not in found


def test_holdback_is_no_trial_and_is_named_wherever_the_baseline_is(port):
    study = listed(0.1, watch=True, rollout={"steps": [0.5], "holdback": 0.1}, operations={"metrics": port})
    keeps = "10% of the traffic keeps the former baseline"
    with running(study, system := SlowSystem(noise=0)):
        found = showing(port, "holdback_share_ratio", 0.1)
        system.slow = {0.1}
        assert (found["candidate_share_ratio"], found["open_trials"], found["activity", "watching"]) == (0, 0, 1)
        assert keeps in in_process("status", "study.toml")
        in_process("report", "study.toml")
        assert "was promoted for 90% of the traffic" in Path("report.html").read_text()
        in_process("pause", "study.toml")
        assert showing(port, ("activity", "paused"))["holdback_share_ratio"] == 0
        assert json.loads(in_process("status", "study.toml", "--json"))["holdback"] == 0
        in_process("resume", "study.toml")
        showing(port, "holdback_share_ratio", 0.1)
    assert keeps not in in_process("status", "study.toml")


def test_counters_go_on_after_a_restart(port):
    system = System(complaints=lambda configuration: configuration["x"] == 0)
    study = listed(0.0, 0.1, guardrails=COMPLAINTS, operations={"metrics": port})
    result = adaptor.run(study, lambda c: system(c) | ({} if len(system.calls) % 100 else {"y": "no number"}))
    in_process("rollback", "study.toml")
    in_process("pause", "study.toml")
    with running(listed(0.2, operations={"metrics": port}), SlowSystem()):
        found = showing(port, ("activity", "paused"))
        in_process("resume", "study.toml")
    assert (found["events_accepted_total"], found["events_rejected_total"]) == (
        result.events.accepted,
        result.events.rejected,
    )
    assert result.events.rejected
    assert (found["promotions_total"], found["rollbacks_total"]) == (1, 1)
    assert (found["trials_total", "aborted"], found["trials_total", "completed"]) == (1, 2)


@pytest.mark.parametrize(("longest", "health"), [(None, ("busy", 200, 200)), (0.1, ("stuck", 503, 503))])
def test_long_measurement_is_stuck_only_past_longest_work(port, longest, health):
    seen, system = [], System()

    def measure(configuration):
        if not seen:
            eventually(lambda: scrape(port)["turn_age_seconds"] > 0.1)
            seen.append((probe(port), scrape(port)["activity", "search"]))
        return system(configuration)

    settings = {"metrics": port, "stuck_after": 0.05} | ({"longest_work": longest} if longest else {})
    assert adaptor.run(listed(0.1, operations=settings), measure).promoted
    assert seen == [(health, 1)]


def test_long_start_and_plan_are_alive_and_a_hanging_store_is_not(port, monkeypatch):
    seen = {}

    def delay(owner, name, when=lambda: True):
        def delayed(*arguments):
            if name not in seen and when():
                eventually(lambda: scrape(port)["turn_age_seconds"] > 0.1)
                seen[name] = probe(port), "events_accepted_total" in scrape(port)
            return usual(*arguments)

        usual = getattr(owner, name)
        monkeypatch.setattr(owner, name, delayed)

    delay(run_start, "gather_knowledge")
    delay(Loop, "plan")
    delay(sqlite.SqliteStore, "append", lambda: "plan" in seen)
    adaptor.run(listed(0.1, operations={"metrics": port, "stuck_after": 0.05}), System())
    assert seen == {
        "gather_knowledge": (("starting", 200, 503), False),
        "plan": (("busy", 200, 200), True),
        "append": (("stuck", 503, 503), True),
    }


def test_run_that_waits_for_its_store_is_alive_and_not_ready(port, monkeypatch):
    study = listed(0.1, operations={"metrics": port})
    monkeypatch.setattr(runner, "RETRY_SECONDS", 0.05)
    # Making the file, and closing its last connection, would lock it for longer than the run now waits.
    kept_open = open_store(study)
    monkeypatch.setattr(sqlite, "BUSY_SECONDS", 0.05)
    with closing(kept_open), running(study, SlowSystem([0.1])):
        showing(port, "candidate_share_ratio", 0.5)
        with closing(sqlite3.connect(".adaptor/adaptor.db", timeout=60)) as database:
            database.execute("BEGIN IMMEDIATE")
            assert showing(port, ("activity", "held"))["candidate_share_ratio"] == 0
            assert probe(port) == ("held", 200, 503)
            assert "locked" in get(port, "/readyz")[1]
        showing(port, "candidate_share_ratio", 0.5)
        eventually(lambda: probe(port) == ("turning", 200, 200))


def test_port_in_use_stops_the_run_before_it_starts():
    system, threads = System(), set(threading.enumerate())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        study = listed(0.1, operations={"metrics": port, "webhook": f"http://127.0.0.1:{port}"})
        with pytest.raises(adaptor.AdaptorError, match=f"127.0.0.1:{port}: the port is in use"):
            adaptor.run(study, system)
        listed(0.1)
        with pytest.raises(adaptor.AdaptorError, match="the port is in use"):
            in_process("run", "study.toml", "--metrics", port)
    assert (system.calls, Path(".adaptor").exists()) == ([], False)
    assert set(threading.enumerate()) <= threads


@pytest.mark.parametrize("address", ["0", "65536", "localhost", ":9464", "::1:9464", "http://localhost:9464"])
def test_wrong_address_is_bad_input(address):
    with pytest.raises(adaptor.InputError, match=r"operations\.metrics: should be a port"):
        listed(0.1, operations={"metrics": address})
    listed(0.1)
    with pytest.raises(adaptor.InputError, match="--metrics should be a port"):
        in_process("run", "study.toml", "--metrics", address)


def test_operations_may_change_under_way(port):
    adaptor.run(listed(0.1, limits={"events": 50}), System())
    study = listed(0.1, operations={"metrics": port})
    assert adaptor.run(study, System()).promoted
    assert ["operations" in entry["definition"] for entry in journal(study, "round_opened")] == [False]
