import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

import adaptor
from adaptor.stores.base import FORMAT
from systems import COMPLAINTS, System, X, audit, eventually, listing, stored, study

SLOW_RUN = """
import time, adaptor, systems
system = systems.System(seed=1)
def measure(configuration):
    time.sleep(0.001 if len(system.calls) < 300 else 0.1)  # It must not get far, however late the test acts.
    return system(configuration)
adaptor.run(systems.listing(0.5, 0.1, sampling={"samples": 600}), measure)
"""
SLOW_STUDY = listing(0.5, 0.1, sampling={"samples": 600})


def events_stored():
    try:
        return stored("SELECT count(*) FROM events", "file:.adaptor/adaptor.db?mode=ro")[0][0]
    except sqlite3.OperationalError:
        return 0


@pytest.fixture
def running(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent))
    with subprocess.Popen([sys.executable, "-c", SLOW_RUN], stderr=subprocess.DEVNULL) as process:
        try:
            eventually(lambda: events_stored() >= 200)
            yield process
        finally:
            process.kill()


def test_study_that_measured_nothing_may_change_in_any_way():
    adaptor.run(listing(0.1, rollout={"steps": [1.0]}), lambda _: 1 / 0)
    other = study(parameters={"z": X}, search={"strategy": "list", "configurations": [{"z": 0.1}]})
    assert adaptor.run(other, System(lambda c: c["z"])).configuration == {"z": 0.1}
    assert audit(other).ok


def test_killed_run_resumes_where_it_was(running):
    running.kill()
    running.wait()
    before, system = events_stored(), System()
    result = adaptor.run(SLOW_STUDY, system)

    assert [trial.samples for trial in result.trials[:2]] == [600, 600]
    assert system.xs().count(0.5) < 600
    assert result.events.accepted == before + len(system.calls) == events_stored()
    assert result.configuration == {"x": 0.1}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signal_ends_the_run_in_the_journal(running, number):
    running.send_signal(number)

    assert running.wait(60) in (128 + number, -number)
    ((last,),) = stored("SELECT entry FROM journal ORDER BY number DESC LIMIT 1")
    assert f"stopped by {number.name}" in last


def test_second_run_of_a_running_study_is_refused(running):
    with pytest.raises(adaptor.AdaptorError, match="Another adaptor"):
        adaptor.run(SLOW_STUDY, System())
    assert adaptor.run(listing(0.1, name="neighbour"), System()).promoted


@pytest.mark.parametrize("steps", [[0.2, 0.5], [1.0]])
def test_interruptions_change_nothing(steps):
    def tuned(name):
        sampling = {"samples": 40}
        tables = {"guardrails": COMPLAINTS, "rollout": {"steps": steps}, "search": {"budget": 5}}
        return study(name=name, sampling=sampling, **tables)

    def system():
        return System(complaints=lambda c: 0.7 if c["x"] < 0.1 else 0.02)

    unbroken, broken = adaptor.run(tuned("unbroken"), system()), system()
    since = []

    def interrupted(configuration):
        since.append(configuration)
        if len(since) % 53 == 0:
            raise KeyboardInterrupt
        return broken(configuration)

    result = None
    while result is None:
        try:
            result = adaptor.run(tuned("broken"), interrupted)
        except KeyboardInterrupt:
            continue

    assert len(since) > 300
    assert (result.trials, result.verdict, result.events) == (unbroken.trials, unbroken.verdict, unbroken.events)


def test_change_under_way_is_named_and_again_starts_anew():
    adaptor.run(listing(0.1, limits={"events": 50}), System())
    changed = listing(0.1, sampling={"samples": 90})

    with pytest.raises(adaptor.InputError, match=r"sampling\.samples was 60, and is now 90"):
        adaptor.run(changed, System())
    assert adaptor.run(changed, System(), again=True).trials[0].samples == 90


def test_other_parameters_under_the_same_name_are_refused():
    adaptor.run(listing(0.1), System())

    with pytest.raises(adaptor.InputError, match="new name"):
        adaptor.run(study(parameters={"z": X}), System(), again=True)


@pytest.mark.parametrize(
    ("damage", "message"),
    [(f"PRAGMA user_version = {FORMAT + 1}", "Upgrade adaptor"), ("PRAGMA application_id = 7", "another program")],
)
def test_store_that_is_not_ours_is_refused_untouched(damage, message):
    adaptor.run(listing(0.1), System())
    stored(damage)
    before = Path(".adaptor/adaptor.db").read_bytes()

    with pytest.raises(adaptor.InputError, match=message):
        adaptor.run(listing(0.1), System())
    assert Path(".adaptor/adaptor.db").read_bytes() == before


def test_resumed_trial_warms_up_again():
    tables = {"rollout": {"steps": [1.0]}, "sampling": {"samples": 50, "warmup": 5}, "promotion": {"enabled": False}}
    adaptor.run(listing(0.1, limits={"events": 25}, **tables), System())
    system = System()
    adaptor.run(listing(0.1, **tables), system)

    assert len(system.calls) == 5 + 30
