"""The Redis and PostgreSQL examples, against Debian's servers."""

import os
import pwd
import shutil
import subprocess
import sys
import tempfile
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pytest

import adaptor
from surface import ROOT
from systems import eventually, in_process, journal, write_study


def output(*arguments, check=True):
    return subprocess.run(arguments, capture_output=True, text=True, check=check, timeout=120).stdout.strip()


def example(name, *replacements):
    text = (ROOT / "examples" / name / "study.toml").read_text("utf-8")
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    return tomllib.loads(text)


def listed(*configurations):
    return {"strategy": "list", "configurations": list(configurations)}


@contextmanager
def killed_run(study):
    """Kills the run on exit, and waits for its supervisor."""
    with subprocess.Popen([sys.executable, "-m", "adaptor", "run", "study.toml"], stdout=subprocess.DEVNULL) as run:
        try:
            yield
        finally:
            run.kill()
    eventually(lambda: any("supervisor restored" in entry["note"] for entry in journal(study, "noted")))


@pytest.fixture
def redis_policy():
    if not shutil.which("redis-server"):
        pytest.skip("redis-server is not installed")
    options = ["--port", "0", "--unixsocket", "redis.sock", "--maxmemory", "4mb", "--save", ""]

    def policy():
        return output("redis-cli", "-s", "redis.sock", "config", "get", "maxmemory-policy", check=False).split()[-1:]

    with subprocess.Popen(["redis-server", *options], stdout=subprocess.DEVNULL) as server:
        try:
            eventually(policy)
            yield lambda: policy()[0]
        finally:
            server.kill()


def test_redis_is_tuned_rolled_back_and_restored_after_a_kill(redis_policy):
    # From the worst policy to the best, so that a short confirmation is sure to show the gain.
    tables = example("redis", ('baseline = "allkeys-lru"', 'baseline = "allkeys-random"'), ('"20"', '"10"'))
    tables |= {"search": listed({"policy": "allkeys-lfu"}), "promotion": {"samples": 40, "blocks": 8}}
    result = adaptor.run(write_study(tables))
    assert result.promoted, result.verdict
    assert redis_policy() == "allkeys-lfu"
    in_process("rollback", "study.toml")
    assert redis_policy() == "allkeys-random"

    with killed_run(write_study(tables | {"name": "killed", "sampling": {"samples": 10**6}})):
        eventually(lambda: redis_policy() == "allkeys-lfu")
    assert redis_policy() == "allkeys-random"


@pytest.fixture
def cluster(monkeypatch):
    """The tutorial's cluster, in a folder that another user can reach: PostgreSQL refuses to run as root."""
    programs = max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
    if programs is None:
        pytest.skip("postgresql is not installed")
    with tempfile.TemporaryDirectory() as name:
        folder, become = Path(name), ""
        monkeypatch.chdir(folder)
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            become = f"setpriv --reuid={nobody.pw_uid} --regid={nobody.pw_gid} --clear-groups"
        Path("bin").mkdir()
        for program in ("initdb", "pg_ctl"):
            Path("bin", program).write_text(f'#!/bin/sh\nexec {become} {programs.parent / program} "$@"\n')
            Path("bin", program).chmod(0o755)
        monkeypatch.setenv("PATH", f"{folder / 'bin'}:{programs.parent}", prepend=os.pathsep)
        for variable, value in {"PGHOST": name, "PGPORT": "5490", "PGUSER": "tuner", "PGDATABASE": "postgres"}.items():
            monkeypatch.setenv(variable, value)
        output("initdb", "--no-sync", "--auth=trust", "--username=tuner", "data")
        with Path("data/postgresql.conf").open("a") as file:
            file.write(f"listen_addresses = ''\nunix_socket_directories = '{name}'\nport = 5490\n")
            file.write("include_if_exists = '../tuned.conf'\n")
        try:
            output("pg_ctl", "start", "--wait", "--pgdata", "data", "--log", "data/server.log")
            output("pgbench", "--initialize")
            yield example("postgresql", ("/tmp", name), ("--time=3", "--transactions=10"))
        finally:
            output("pg_ctl", "stop", "--mode=immediate", "--pgdata", "data", check=False)


def settings():
    return output("psql", "-XAtc", "show shared_buffers", "-c", "show synchronous_commit", check=False).split()


def restarts():
    return Path("data/server.log").read_text().count("ready to accept connections") - 1


def test_postgresql_is_restarted_only_for_shared_buffers_and_restored_after_a_kill(cluster):
    search = listed({"synchronous_commit": "off"}, {"shared_buffers_mb": 32})
    trials = adaptor.run(write_study(cluster | {"search": search, "promotion": {"enabled": False}})).trials
    assert [trial.status for trial in trials] == ["completed", "completed"]
    assert all(trial.mean > 0 for trial in trials)
    assert (settings(), restarts()) == (["128MB", "on"], 2)

    # pgbench's gain depends on the disk, so this study scores the server's own setting, and is sure to promote.
    query = "select 'tps = ' || random() + case current_setting('synchronous_commit') when 'off' then 99 else 9 end"
    measure = cluster["measure"] | {"run": ["psql", "-XAtc", query]}
    search = listed({"synchronous_commit": "off"})
    assert adaptor.run(write_study(cluster | {"name": "promoted", "search": search, "measure": measure})).promoted
    assert settings() == ["128MB", "off"]
    in_process("rollback", "study.toml")
    assert (settings(), restarts()) == (["128MB", "on"], 2)

    endless = {"name": "killed", "search": listed({"shared_buffers_mb": 32}), "sampling": {"samples": 10**6}}
    with killed_run(write_study(cluster | endless)):
        eventually(lambda: settings() == ["32MB", "on"])
    assert settings() == ["128MB", "on"]
