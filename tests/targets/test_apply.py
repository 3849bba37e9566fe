"""[apply]: whatever ends a trial, the system has what `status` reports."""

import json
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import pairwise
from pathlib import Path

import psutil
import pytest

import adaptor
from systems import System, X, audit, eventually, in_process, journal, listing, write_study

RECORD = 'echo "$1" >> applied; echo "{{\\"y\\": $1}}" > system.json'
READ = {"type": "command", "run": ["cat", "system.json"], "output": "json"}


def script(text=RECORD):
    return ["sh", "-c", text, "sh", "{x}"]


def tuning(apply, *xs, **tables):
    defaults = {
        "name": "test",
        "parameters": {"x": X},
        "objective": {"metric": "y"},
        "search": {"strategy": "list", "configurations": [{"x": x} for x in xs or (0.5, 0.1)]},
        "sampling": {"samples": 5},
        "promotion": {"enabled": False},
        "apply": {"type": "command"} | apply,
    }
    return write_study(defaults | tables)


def applied():
    return [float(line) for line in Path("applied").read_text().split()] if Path("applied").exists() else []


def gauge():
    """Measures what the system has, and not what it is told."""
    system = System(noise=0.01)
    return lambda _: system({"x": json.loads(Path("system.json").read_text())["y"]})


@contextmanager
def spawned():
    with subprocess.Popen([sys.executable, "-m", "adaptor", "run", "study.toml"], stdout=subprocess.DEVNULL) as run:
        try:
            yield run
        finally:
            run.kill()


def was_restored(study):
    return any("supervisor restored" in entry["note"] for entry in journal(study, "noted"))


def test_only_changes_are_applied_and_a_rollback_reaches_the_system():
    study = tuning({"run": script(), "ready": ["test", "-s", "system.json"]}, promotion={"samples": 40})
    result = adaptor.run(study, gauge())

    assert (result.promoted, applied()[-1]) == (True, 0.1)
    assert all(one != other for one, other in pairwise(applied()))
    assert len(journal(study, "trial_started")[-1]["steps"]) == 2 * 8
    assert audit(study).ok
    assert "in force" in in_process("status", "study.toml")
    in_process("report", "study.toml", "-o", "report.html")
    assert "A better configuration is in force" in Path("report.html").read_text("utf-8")
    assert in_process("rollback", "study.toml").strip() == "Rolled back to x = 0.9."
    assert applied()[-1] == 0.9


def test_without_a_way_to_apply_nothing_is_said_to_be_in_force():
    study = tuning({"run": script()}, promotion={"samples": 40}).model_dump(mode="json", exclude_unset=True)
    del study["apply"]
    assert adaptor.run(write_study(study), System(noise=0.01)).promoted
    in_process("report", "study.toml", "-o", "report.html")
    page = Path("report.html").read_text("utf-8").partition("<main")[2].partition("</main>")[0]
    for said in (in_process("status", "study.toml"), page, in_process("rollback", "study.toml")):
        assert "adaptor cannot put the baseline on a system" in " ".join(said.split())
        assert "in force" not in said


@pytest.mark.parametrize(
    ("apply", "reason"),
    [
        ({"run": script(f'{RECORD}; test "$1" != 0.5')}, "sh exited with status 1"),
        ({"run": script(f'{RECORD}; test "$1" != 0.5 || sleep 600'), "timeout": 2}, "sh timed out after 2 s"),
        ({"run": script(), "ready": ["test", "{x}", "!=", "0.5"], "ready_timeout": 0.2}, "not ready within 0.2 s"),
    ],
)
def test_a_failed_apply_fails_its_trial_and_restores_the_baseline(apply, reason):
    failed, next_one = adaptor.run(tuning(apply), gauge()).trials
    assert (failed.status, failed.samples, next_one.status) == ("failed", 0, "completed")
    assert reason in failed.reason
    assert applied() == [0.9, 0.5, 0.9, 0.1, 0.9]


def test_a_failed_restore_says_what_the_system_may_have():
    study = tuning({"run": script(f'test ! -e broken || exit 3; {RECORD}; test "$1" != 0.5 || ! touch broken')})
    with pytest.raises(adaptor.AdaptorError, match=r"status 3\. The system may still have x = 0\.5"):
        adaptor.run(study, gauge())
    status = " ".join(in_process("status", "study.toml").split())
    assert "may still have x = 0.5" in status
    assert "in force" not in status

    Path("broken").unlink()
    assert [trial.status for trial in adaptor.run(study, gauge()).trials] == ["failed", "completed"]
    assert applied() == [0.9, 0.5, 0.9, 0.1, 0.9]


def test_a_server_that_a_command_starts_outlives_the_run_and_a_later_time_out():
    start = ["sh", "-c", "test -e pid || {{ sleep 600 & echo $! > pid; }}"]
    study = tuning({"run": [start, script('test "$1" != 0.5 || sleep 600')], "timeout": 2}, 0.5)
    try:
        assert adaptor.run(study, System()).trials[0].status == "failed"
        assert psutil.Process(int(Path("pid").read_text())).status() != psutil.STATUS_ZOMBIE
    finally:
        os.kill(int(Path("pid").read_text()), signal.SIGKILL)


def test_a_command_may_run_only_when_its_parameter_changes():
    search = {"strategy": "list", "configurations": [{"other": 0.2}, {"x": 0.3}]}
    study = tuning({"run": [{"run": script(), "when_changed": ["x"]}]}, parameters={"x": X, "other": X}, search=search)
    adaptor.run(study, System())
    assert applied() == [0.9, 0.3, 0.9]


def test_nothing_is_measured_until_the_change_has_settled():
    study = tuning({"run": script(), "settle": 0.3}, 0.5)
    ages = []

    def measure(_):
        Path("now").touch()
        ages.append(Path("now").stat().st_mtime - Path("applied").stat().st_mtime)
        return {"y": 1.0}

    adaptor.run(study, measure)
    assert min(ages) > 0.25


def test_a_file_keeps_its_link_mode_owner_and_other_braces():
    real = Path("real.json")
    real.write_text("")
    real.chmod(0o640)
    owner = (65534, 65534) if os.geteuid() == 0 else (os.getuid(), real.stat().st_gid)
    os.chown(real, *owner)
    Path("system.json").symlink_to(real)
    file = {"type": "file", "path": "system.json", "template": '{"y": {x}}', "reload": script('echo "$1" >> applied')}

    trials = adaptor.run(tuning(file), gauge()).trials
    assert [trial.mean for trial in trials] == pytest.approx([0.5, 0.1], abs=0.03)
    assert (real.read_text(), applied()) == ('{"y": 0.9}', [0.9, 0.5, 0.9, 0.1, 0.9])
    assert (real.stat().st_mode & 0o777, real.stat().st_uid, real.stat().st_gid) == (0o640, *owner)
    assert not list(Path().glob(".adaptor-*"))


def test_a_function_applies_each_change_and_its_error_fails_the_trial():
    given, system = [], System(noise=0.01)

    def apply(configuration):
        given.append(configuration["x"])
        if configuration["x"] == 0.5:
            raise ValueError("too small")

    result = adaptor.run(listing(0.5, 0.1), system=lambda _: system({"x": given[-1]}), apply=apply)
    assert result.trials[0].reason == "it could not be applied: ValueError: too small"
    assert (result.promoted, given[:5], given[-1]) == (True, [0.9, 0.5, 0.9, 0.1, 0.9], 0.1)
    with pytest.raises(adaptor.InputError, match="cannot split its traffic"):
        adaptor.run(listing(0.5, rollout={"steps": [0.5]}), system=system, apply=apply)


@pytest.mark.parametrize(
    ("apply", "message"),
    [
        ({"run": "redis-cli ping"}, "apply.run: should be a list"),
        ({"run": ["no-such-program"]}, "apply.run: there is no executable program 'no-such-program'"),
        ({"run": [["true"], ["echo", "{z}"]]}, "apply.run[1][1]: {z} is not a parameter"),
        ({"run": [{"run": ["true"], "unles": ["true"]}]}, "apply.run[0]: unknown key 'unles'. Did you mean 'unless'"),
        ({"run": [{"run": ["true"], "when_changed": ["z"]}]}, "apply.run[0].when_changed: 'z' is not a parameter"),
        ({"run": ["true"], "settle": -1}, "apply.settle"),
        ({"type": "file", "path": "a"}, "give either template or template_file"),
        ({"type": "file", "path": "no/a", "template": "{x}"}, "apply.path: the folder"),
        ({"type": "file", "path": "a", "template_file": "a"}, "would be overwritten"),
        ({"type": "http"}, "apply.configuration_url: is missing"),
    ],
)
def test_a_mistake_names_its_key(apply, message):
    with pytest.raises(adaptor.InputError) as raised:
        adaptor.run(tuning(apply), System())
    assert message in str(raised.value)


def test_an_abort_and_sigterm_restore_the_baseline_and_leave_no_supervisor():
    tuning({"run": script()}, measure=READ, sampling={"samples": 10**6})
    with spawned() as run:
        eventually(lambda: applied() == [0.9, 0.5])
        assert "in force" not in in_process("status", "study.toml")
        in_process("abort", "study.toml")
        eventually(lambda: applied() == [0.9, 0.5, 0.9, 0.1])
        children = psutil.Process(run.pid).children()
        run.terminate()
        assert run.wait(60) == 143
    assert applied() == [0.9, 0.5, 0.9, 0.1, 0.9]
    assert not any(child.is_running() for child in children)


def test_a_kill_during_an_apply_ends_that_command_and_a_restarted_run_waits_for_the_restore():
    hang_once = 'test "$1" != 0.5 || test -e pid || {{ echo $$ > new; mv new pid; exec sleep 600; }}'
    slow_restore = 'test "$1" != 0.9 || test ! -e pid || test -e restoring || {{ touch restoring; sleep 2; }}'
    study = tuning({"run": script(f"{hang_once}; {slow_restore}; {RECORD}")}, 0.5, measure=READ)
    with spawned():
        eventually(Path("pid").exists)
        hung = psutil.Process(int(Path("pid").read_text()))
    eventually(Path("restoring").exists)
    assert not hung.is_running() or hung.status() == psutil.STATUS_ZOMBIE

    assert adaptor.run(study).trials[0].mean == 0.5
    assert was_restored(study)
    assert applied() == [0.9, 0.9, 0.5, 0.9]


def test_a_late_supervisor_leaves_a_restarted_run_alone():
    study = tuning({"run": script()}, 0.5, measure={"type": "command", "run": ["sleep", "600"], "output": "json"})
    with spawned() as run:
        eventually(lambda: applied() == [0.9, 0.5])
        children = psutil.Process(run.pid).children()
        supervisor = next(each for each in children if "adaptor.runtime.supervisor" in " ".join(each.cmdline()))
        supervisor.suspend()

    def has_ended():
        with suppress(psutil.NoSuchProcess):
            supervisor.resume()
            return supervisor.status() == psutil.STATUS_ZOMBIE
        return True

    adaptor.run(study, lambda _: eventually(has_ended) and {"y": 1.0})
    assert applied() == [0.9, 0.5, 0.5, 0.9]
    assert not was_restored(study)


@pytest.fixture
def server():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(422 if bodies[-1]["x"] == 0.7 else 204)
            self.end_headers()

        def do_GET(self):
            self.send_response(503 if self.path == "/ready" and bodies[-1]["x"] == 0.6 else 200)
            self.end_headers()
            self.wfile.write(json.dumps({"y": bodies[-1]["x"]}).encode())

        def log_message(self, *_):
            pass

    bodies = []
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{listening.server_port}/", bodies
        listening.shutdown()


def test_http_applies_and_measures_as_two_tables(server):
    url, bodies = server
    apply = {"type": "http", "configuration_url": url, "ready_url": f"{url}ready", "ready_timeout": 0.2}
    trials = adaptor.run(tuning(apply, 0.7, 0.1, 0.6, measure={"type": "http", "events_url": url})).trials
    assert [(trial.status, trial.mean) for trial in trials] == [("failed", None), ("completed", 0.1), ("failed", None)]
    assert bodies == [{"x": x} for x in (0.9, 0.7, 0.9, 0.1, 0.9, 0.6, 0.9)]


def test_after_a_kill_an_http_target_gets_the_promoted_baseline(server):
    url, bodies = server
    tables = tuning({"run": ["true"]}, 0.1, promotion={"samples": 30}).model_dump(mode="json", exclude_unset=True)
    del tables["apply"]
    tables["target"] = {"type": "http", "configuration_url": url, "events_url": url}
    assert adaptor.run(write_study(tables), System(noise=0.01)).promoted

    study = write_study(tables | {"target": tables["target"] | {"interval": 600}})
    in_process("propose", "study.toml", "x=0.3")
    with spawned():
        eventually(lambda: bodies and bodies[-1]["x"] == 0.3)
    eventually(lambda: was_restored(study))
    assert bodies[-1]["x"] == 0.1
