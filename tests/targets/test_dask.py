"""Against a scheduler and two workers of two threads, each a process on loopback."""

import logging
import os
import signal
import socket
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

import adaptor
from adaptor.errors import UnavailableError
from adaptor.queries.preflight import preflight_check
from adaptor.targets.parallel import dask_pool as dask_pool
from beds import BASELINE, FAMILY, alive, noted, poll_until, shell, started, sweep, trying
from systems import audit, eventually, stored, study


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "allowed_failures": 1},
        silence_logs=logging.CRITICAL,
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with local_cluster(2, processes=True) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.fixture(autouse=True)
def long_timeouts(monkeypatch):
    """The scheduler shares this process, and a slow first answer would end the run."""
    monkeypatch.setattr(dask_pool, "TIMEOUT_SECONDS", 60)


@pytest.fixture
def on_dask(client):
    client.wait_for_workers(2, timeout=60)
    return {"dask": client.scheduler.address}


def test_a_closure_runs_on_the_cluster(on_dask):
    offset, ours = 5, os.getpid()
    tuned = sweep(0.1, 0.2, 0.3, sampling={"samples": 20}, parallel=on_dask)
    result = adaptor.run(tuned, lambda c: {"y": c["x"] + offset * (os.getpid() != ours)})

    assert [trial.mean for trial in result.trials] == pytest.approx([5.1, 5.2, 5.3])
    assert result.events.accepted == 60


def test_crowdnav_runs_on_the_cluster(on_dask):
    ticks = "re_route_every_ticks"
    tuned = study(
        parameters={ticks: {"type": "int", "low": 10, "high": 70, "baseline": 60}},
        objective={"metric": "overhead"},
        search={"strategy": "grid", "points": 2},
        sampling={"samples": 10},
        rollout={"steps": [1.0]},
        promotion={"enabled": False},
        target={"type": "crowdnav", "regular_cars": 0, "smart_cars": 20},
        parallel=on_dask,
    )
    trials = adaptor.run(tuned).trials

    assert [(trial.status, trial.samples >= 10, 1 <= trial.mean < 5) for trial in trials] == [
        ("completed", True, True)
    ] * 2
    assert audit(tuned).ok


def test_check_counts_the_threads_and_looks_for_the_program_on_a_worker(on_dask):
    def checked(program):
        return preflight_check(
            sweep(0.5, metric="seconds", target={"type": "command", "run": [program]}, parallel=on_dask)
        )

    assert f"It runs 4 trials at a time on the Dask cluster at {on_dask['dask']}." in checked("true").findings
    with pytest.raises(adaptor.InputError, match=r"On the Dask cluster .* no program 'absent'"):
        checked("absent")


def test_a_cancelled_job_really_stops(on_dask):
    tuned = sweep(0.5, metric="seconds", target=shell(f"{FAMILY}; wait"), parallel=on_dask)
    with started(tuned) as target:
        directive, demand = trying(0.1, 0.2)
        target.apply(directive)
        poll_until(target, demand, lambda: len(noted()) == 6)

        target.apply(BASELINE)
        eventually(lambda: not alive(noted()))


def test_the_jobs_of_a_killed_worker_end_and_run_again_and_count_once(client, on_dask):
    script = f"{FAMILY}; until [ -e go ]; do sleep 0.05; done"
    tuned = sweep(*(n / 10 for n in range(6)), metric="seconds", target=shell(script), parallel=on_dask)
    with ThreadPoolExecutor() as threads:
        running = threads.submit(adaptor.run, tuned)
        try:
            eventually(lambda: len(noted()) == 12)
            first = noted()
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
            eventually(lambda: len(alive(first)) == 6)
        finally:
            Path("go").touch()
        result = running.result(180)

    assert [(trial.status, trial.samples) for trial in result.trials] == [("completed", 1)] * 6
    assert (result.events.accepted, len(noted())) == (6, 3 * 8)
    assert not alive(noted())
    assert audit(tuned).mismatch is None


def test_a_job_that_kills_worker_after_worker_fails_its_trial(on_dask):
    def deadly(configuration):
        if configuration["x"] == 0.1:
            import psutil

            psutil.Process(os.getppid()).parent().kill()
            time.sleep(300)
        return {"y": 1}

    killer, sound = adaptor.run(sweep(0.1, 0.2, parallel=on_dask | {"workers": 1}), deadly).trials

    assert (killer.status, killer.reason) == ("failed", "one Dask worker after another died while running it")
    assert sound.status == "completed"


def test_a_run_holds_until_the_cluster_has_a_worker():
    with local_cluster(0, processes=False, protocol="tcp") as cluster, ThreadPoolExecutor() as threads:
        parallel = {"dask": cluster.scheduler_address, "workers": 2}
        tuned = sweep(0.1, 0.2, metric="seconds", target=shell("true"), parallel=parallel, limits={"seconds": 180})
        running = threads.submit(adaptor.run, tuned)
        eventually(lambda: "has no workers" in journal())
        cluster.scale(1)
        result = running.result(180)

    assert [trial.status for trial in result.trials] == ["completed"] * 2
    assert result.events.accepted == 2


def journal():
    try:
        return str(stored("SELECT * FROM journal", "file:.adaptor/adaptor.db?mode=ro"))
    except sqlite3.OperationalError:
        return ""


def test_a_wrong_address_is_an_error(monkeypatch):
    monkeypatch.setattr(dask_pool, "TIMEOUT_SECONDS", 0.3)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(UnavailableError, match=r"No Dask scheduler answers at .* Check parallel.dask"):
            adaptor.run(sweep(0.5, parallel={"dask": f"tcp://127.0.0.1:{unused.getsockname()[1]}"}), dict)
    with pytest.raises(ValueError, match="should be the address of a Dask scheduler"):
        sweep(0.5, parallel={"dask": "localhost"})
