"""Ask and tell."""

import json
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import adaptor
from adaptor.runtime.action_inbox import LOOK_SECONDS
from adaptor.stores import open_store
from systems import COMPLAINTS, System, audit, eventually, listing, stored, study

WHOLE = {"steps": [1.0]}
KILLED = """
import json, os, signal, adaptor, systems
tuner, system = adaptor.Tuner(systems.listing(0.5, 0.1)), systems.System()
trial = tuner.ask()
tuner.tell(trial, [system(trial.configuration) for _ in range(trial.samples)])
tuner.tell(tuner.ask(), [{"y": 0.1 + number / 1000} for number in range(25)])
print(json.dumps(tuner.ask().id), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


def measured(trial, system, count=None):
    return [system(trial.configuration) for _ in range(count or trial.samples)]


def finish(tuner, system):
    asked = []
    while trial := tuner.ask():
        asked.append(trial)
        tuner.tell(trial, measured(trial, system))
    return asked


def send(tuned, **action):
    with closing(open_store(tuned)) as store:
        store.send(tuned.name, json.dumps(action))


@pytest.mark.parametrize(
    "tables",
    [
        {"rollout": WHOLE},
        {"rollout": {"steps": [0.2, 0.5]}, "guardrails": COMPLAINTS},
        {"rollout": WHOLE, "guardrails": COMPLAINTS, "sampling": {"samples": 60, "warmup": 3}},
        {"rollout": WHOLE, "sampling": {"samples": "adaptive"}},
    ],
)
def test_it_measures_and_decides_exactly_as_run_does(tables):
    called, told = (System(complaints=lambda c: 0.9 if c["x"] == 0.3 else 0.01) for _ in range(2))
    expected = adaptor.run(listing(0.5, 0.3, 0.1, name="called", **tables), called)
    tuned = listing(0.5, 0.3, 0.1, **tables)
    with adaptor.Tuner(tuned) as tuner:
        finish(tuner, told)
        assert tuner.ask() is None

    assert told.calls == called.calls
    assert tuner.result.promoted
    assert tuner.result.model_dump(exclude={"study"}) == expected.model_dump(exclude={"study"})
    assert ("guardrails" in tables) == (tuner.result.trials[1].status == "aborted")
    assert audit(tuned).ok


def test_by_default_a_request_covers_a_whole_step_of_the_whole_system():
    with adaptor.Tuner(listing(0.5, 0.1, sampling={"samples": 300, "warmup": 5})) as tuner:
        first, second, *blocks = finish(tuner, System())

    assert (first.configuration, first.samples, first.number, first.arm) == ({"x": 0.5}, 305, 1, "candidate")
    assert (second.configuration, second.number) == ({"x": 0.1}, 2)
    assert {(each.number, each.arm, each.configuration["x"]) for each in blocks} == {
        (3, "control", 0.9),
        (3, "candidate", 0.1),
    }


def test_the_default_search_finds_an_improvement_and_leaves_no_thread():
    before, system = set(threading.enumerate()), System()
    with adaptor.Tuner(study(search={"budget": 5})) as tuner:
        while trial := tuner.ask():
            eventually(lambda: set(threading.enumerate()) <= before, 20)
            tuner.tell(trial, pd.DataFrame(measured(trial, system)))
    assert tuner.result.promoted
    assert tuner.result.configuration["x"] < 0.9


def test_fewer_events_leave_the_rest_to_ask_for_and_more_are_stored():
    system = System()
    with adaptor.Tuner(listing(0.5, 0.1)) as tuner:
        tuner.tell(trial := tuner.ask(), measured(trial, system, 45))
        rest = tuner.ask()
        assert (rest.number, rest.samples, tuner.ask()) == (1, 15, rest)
        tuner.tell(rest, iter(measured(rest, system, 40)))
        assert (tuner.ask().number, tuner.ask().samples) == (2, 60)
        assert (tuner.result.trials[0].samples, tuner.result.events.accepted) == (60, 85)
    assert stored("SELECT count(*) FROM events") == [(85,)]


def test_a_stale_or_foreign_request_is_refused():
    system = System()
    with adaptor.Tuner(listing(0.5, 0.1)) as tuner, adaptor.Tuner(listing(0.5, name="other")) as other:
        with pytest.raises(adaptor.InputError, match="stale"):
            other.tell(tuner.ask(), [{"y": 1}])
        other.ask()
        with pytest.raises(adaptor.InputError, match="stale"):
            other.tell(tuner.ask(), [{"y": 1}])
        tuner.tell(trial := tuner.ask(), measured(trial, system, 5))
        with pytest.raises(adaptor.InputError, match="stale"):
            tuner.tell(trial, measured(trial, system, 5))
        with pytest.raises(adaptor.InputError, match="stale"):
            tuner.fail(trial, "late")
        assert (tuner.result.events.accepted, other.result.events.accepted) == (5, 0)


@pytest.mark.parametrize("events", [[], 1.5, [1.5], {"y": 1.5}, "y", None, [{"y": 1}, None]])
def test_what_is_no_list_of_events_is_refused_and_can_be_told_again(events):
    with adaptor.Tuner(listing(0.5)) as tuner:
        trial = tuner.ask()
        with pytest.raises(adaptor.InputError, match=r"dictionary|at least one"):
            tuner.tell(trial, events)
        tuner.tell(trial, [{"y": 1}, {"y": float("nan")}])
        assert dict(tuner.result.events) == {"accepted": 1, "rejected": 1}
        assert tuner.ask().samples == 59


def test_a_failed_candidate_ends_its_trial_and_cannot_win():
    system = System()
    with adaptor.Tuner(listing(0.1, 0.5)) as tuner:
        tuner.tell(trial := tuner.ask(), measured(trial, system, 59))
        tuner.fail(tuner.ask(), MemoryError("no \ud800 room"))
        finish(tuner, system)
    failed = tuner.result.trials[0]
    assert (failed.status, failed.reason) == ("failed", "MemoryError: no \\ud800 room")
    assert tuner.result.configuration == {"x": 0.5}


def test_a_system_that_always_fails_ends_the_run(caplog):
    with adaptor.Tuner(listing(0.1, 0.2, 0.3, 0.4)) as tuner:
        while trial := tuner.ask():
            tuner.fail(trial, "it is down")
    assert "the baseline keeps failing: it is down" in tuner.result.failure
    assert tuner.result.failure in caplog.text
    assert not tuner.result.promoted


def test_a_kill_between_ask_and_tell_loses_nothing(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=":")
    killed = subprocess.run([sys.executable, "-c", KILLED], capture_output=True, text=True, timeout=300)
    assert killed.returncode == -signal.SIGKILL, killed.stderr

    tuned = listing(0.5, 0.1)
    with adaptor.Tuner(tuned) as tuner:
        tuner.tell(json.loads(killed.stdout), [{"y": 0.1}])
        assert (tuner.ask().number, tuner.ask().samples) == (2, 34)
        finish(tuner, System())
    assert tuner.result.configuration == {"x": 0.1}
    assert [trial.samples for trial in tuner.result.trials] == [60, 60, 200]
    assert audit(tuned).ok


def test_closing_releases_the_study_and_a_new_tuner_resumes(caplog):
    tuned = listing(0.1, store={"type": "memory"}, name=f"closing {time.time()}")
    first = adaptor.Tuner(tuned)
    trial = first.ask()
    with pytest.raises(adaptor.AdaptorError, match="earlier Tuner, call its close"):
        adaptor.Tuner(tuned)
    first.close()
    with pytest.raises(adaptor.AdaptorError, match="is closed"):
        first.ask()
    assert "its Tuner was closed" in first.result.verdict.reason

    second = adaptor.Tuner(tuned)
    assert finish(second, System())[0] == trial
    with adaptor.Tuner(tuned) as third:  # The verdict has released the study.
        assert third.ask() is None
    assert third.result.promoted
    assert "already has its verdict" in caplog.text
    with adaptor.Tuner(tuned, again=True) as fourth:
        assert fourth.ask().number == 3
    assert not list(Path().iterdir())


def test_limits_end_the_run():
    with adaptor.Tuner(listing(0.5, 0.1, limits={"events": 70})) as tuner:
        assert [trial.samples for trial in finish(tuner, System())] == [60, 10]
    assert not tuner.result.finished


def test_the_time_of_a_measurement_counts_for_the_warm_up_and_the_trial():
    sampling = {"samples": 5, "warmup_seconds": 0.05, "min_seconds": 0.05}
    tuned, system = listing(0.1, sampling=sampling, promotion={"enabled": False}), System()

    def slowly(configuration):
        time.sleep(0.06)
        return system(configuration)

    with adaptor.Tuner(tuned) as tuner:
        asked = finish(tuner, slowly)
    # The warm-up, one more event of it with the samples, and one event after the time is over.
    assert [trial.samples for trial in asked] == [5, 6, 1]
    assert tuner.result.trials[0].samples == 6
    assert audit(tuned).ok


def test_each_situation_is_told_by_the_events():
    system = System()
    with adaptor.Tuner(listing(0.1, situation={"load": {}})) as tuner:
        asked = finish(tuner, lambda configuration: system(configuration) | {"load": "high"})
    assert (asked[0].arm, asked[0].number, asked[0].samples) == ("baseline", None, 1)
    assert (tuner.result.situation, tuner.result.promoted) == ({"load": "high"}, True)


def test_an_operator_aborts_between_calls_and_approves_while_ask_waits(caplog):
    tuned = listing(0.2, 0.1, promotion={"samples": 60, "approval": True})

    def approve():
        try:
            eventually(lambda: "waits for an operator: adaptor approve" in caplog.text)
        finally:
            send(tuned, action="approve", trial=3)

    with adaptor.Tuner(tuned) as tuner, ThreadPoolExecutor() as pool:
        aborted = tuner.ask()
        send(tuned, action="abort", trial=1)
        time.sleep(LOOK_SECONDS)
        assert tuner.ask().number == 2
        with pytest.raises(adaptor.InputError, match="stale"):
            tuner.tell(aborted, [{"y": 0}])
        approval = pool.submit(approve)
        finish(tuner, System())
        approval.result()
    assert (tuner.result.trials[0].status, tuner.result.configuration) == ("aborted", {"x": 0.1})


def test_ctrl_c_while_ask_waits_closes_the_tuner(caplog):
    tuned = listing(0.1)

    def interrupt():
        eventually(lambda: "waits for an operator: adaptor resume" in caplog.text)
        signal.raise_signal(signal.SIGINT)

    send(tuned, action="pause")
    tuner = adaptor.Tuner(tuned)
    with ThreadPoolExecutor() as pool:
        pool.submit(interrupt)
        with pytest.raises(KeyboardInterrupt):
            tuner.ask()
    with pytest.raises(adaptor.AdaptorError, match="is closed"):
        tuner.ask()
    send(tuned, action="resume")
    with adaptor.Tuner(tuned) as resumed:
        assert resumed.ask().number == 1


def test_it_needs_a_study_and_applies_nothing():
    with pytest.raises(adaptor.InputError, match="needs a Study"):
        adaptor.Tuner("study.toml")
    with pytest.raises(adaptor.InputError, match="apply: a Tuner applies nothing"):
        adaptor.Tuner(study(apply={"type": "command", "run": ["true"]}))
