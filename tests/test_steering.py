"""An operator's actions, from the command line, on a study that runs or is down."""

import json
import time
from contextlib import closing
from types import SimpleNamespace

import pytest

import adaptor
from adaptor.loop.knowledge.actions import RollBack
from adaptor.runtime.control import act
from adaptor.runtime.launch import run_watched
from adaptor.stores import open_store
from running import Ended, SlowSystem, listed, running
from systems import COMPLAINTS, System, audit, command, eventually, in_process, journal

pytestmark = pytest.mark.usefixtures("even_draws")

APPROVAL = {"promotion": {"approval": True}}


def steer(name, *arguments):
    return in_process(name, "study.toml", *arguments)


def standing():
    return json.loads(steer("queue", "--json"))


def status():
    return json.loads(steer("status", "--json"))


def test_pause_makes_no_call_until_resumed():
    study, system = listed(0.1), SlowSystem([0.1])
    with running(study, system) as run:
        eventually(lambda: 0.1 in system.xs())
        steer("pause")
        calls = len(system.calls)
        time.sleep(0.5)
        assert (len(system.calls), standing()["activity"]) == (calls, "paused")
        with pytest.raises(adaptor.InputError, match="paused already"):
            steer("pause")
        system.slow.clear()
        steer("resume")
        result = run.result()
    assert [(trial.status, trial.samples) for trial in result.trials[:1]] == [("completed", 200)]
    assert result.promoted
    assert [entry["refusal"] is None for entry in journal(study, "acted")] == [True, False, True]
    assert audit(study).ok


def test_pause_outlasts_a_restart():
    adaptor.run(listed(0.1, limits={"events": 20}), system := System())
    steer("pause")
    result = adaptor.run(listed(0.1, limits={"seconds": 0.5}), system)
    assert len(system.calls) == 20
    assert "paused" in result.verdict.reason
    assert "adaptor run" in steer("resume")
    assert adaptor.run(listed(0.1), system).promoted


def test_aborted_trial_cannot_win():
    study, system = listed(0.1, 0.5), SlowSystem([0.1])
    with running(study, system) as run:
        eventually(lambda: 0.1 in system.xs())
        assert "x = 0.1" in steer("abort")
        tried = system.xs().count(0.1)
        result = run.result()
    assert (result.trials[0].status, result.trials[0].reason) == ("aborted", "an operator aborted it")
    assert (result.configuration, system.xs().count(0.1)) == ({"x": 0.5}, tried)
    with pytest.raises(adaptor.InputError, match="Trial 1 is not open"):
        steer("abort", "--trial", 1)
    assert audit(study).ok


@pytest.mark.parametrize(("decision", "x"), [("approve", 0.1), ("reject", 0.9)])
def test_winner_waits_for_a_person(decision, x):
    study, system = listed(0.1, **APPROVAL), SlowSystem()
    with running(study, system) as run:
        eventually(lambda: standing()["awaiting"])
        calls, waiting = len(system.calls), status()
        assert (waiting["configuration"], waiting["promoted"], waiting["finished"]) == ({"x": 0.9}, False, False)
        assert "waits for approval" in waiting["verdict"]["reason"]
        steer(decision)
        result = run.result()
    assert (result.configuration, result.promoted, len(system.calls)) == ({"x": x}, x == 0.1, calls)
    assert audit(study).ok


def test_approval_needs_no_run():
    def until_it_asks(loop):
        if loop.state.current_search.awaiting:
            raise Ended

    with pytest.raises(Ended):
        run_watched(listed(0.1, **APPROVAL), System(), False, until_it_asks)
    study = listed(0.1, limits={"seconds": 0.3}, **APPROVAL)
    assert not adaptor.run(study, System()).promoted
    assert "Promoted x = 0.1" in command("approve", "study.toml").stdout
    assert "No trial is waiting" in command("approve", "study.toml", status=2).stderr
    assert adaptor.run(study, System()).configuration == {"x": 0.1}
    assert audit(study).ok


def test_guardrails_watch_while_a_winner_waits():
    system = SlowSystem(complaints=lambda _: 0.0)
    adaptor.run(listed(0.5, guardrails=COMPLAINTS), system)
    study = listed(0.1, guardrails=COMPLAINTS, **APPROVAL)
    with running(study, system):
        (asked,) = eventually(lambda: standing()["awaiting"])
        system.complaints = lambda configuration: configuration["x"] < 0.9
        eventually(lambda: journal(study, "rolled_back"))
        with pytest.raises(adaptor.InputError, match="not waiting for approval"):
            steer("approve", "--trial", asked["trial"])
    assert status()["configuration"] == {"x": 0.9}
    assert audit(study).ok


def test_rollback_with_the_loop_down_goes_back_as_far_as_asked():
    for x in (0.6, 0.4, 0.1):
        adaptor.run(study := listed(x), System())
    assert "to x = 0.4" in steer("rollback")
    with pytest.raises(adaptor.InputError, match="Baseline 2 is in force"):
        steer("rollback", "--to", 2)
    assert "to x = 0.9" in steer("rollback", "--to", 0)
    with pytest.raises(adaptor.InputError, match="nothing to roll back"):
        steer("rollback")
    result = adaptor.run(study, system := System())
    assert (result.configuration, result.promoted, result.rollbacks, system.calls) == ({"x": 0.9}, False, 3, [])
    assert audit(study).ok


def test_watching_never_promotes_again_what_an_operator_rolled_back():
    study, system = listed(0.1, 0.5, watch=True), SlowSystem()
    with running(study, system):
        eventually(lambda: journal(study, "watching"))
        steer("rollback")
        # The first window is the reference for drift, so the system must not change before that is complete.
        eventually(
            lambda: any(each["reference"]["mean"] > 0.8 for each in journal(study, "watching") if each["windows"])
        )
        system.mean, calls = (lambda configuration: configuration["x"] - 1), len(system.calls)
        eventually(lambda: len(journal(study, "promoted")) == 2)
    assert 0.1 not in system.xs()[calls:]
    assert status()["configuration"] == {"x": 0.5}
    assert audit(study).ok


def test_rollback_ends_a_trial_whose_control_it_changes():
    adaptor.run(listed(0.5), System())
    study, system = listed(0.7), SlowSystem([0.7])
    with running(study, system) as run:
        eventually(lambda: 0.7 in system.xs())
        steer("rollback")
        system.slow.clear()
        result = run.result()
    assert result.trials[0].reason == "its baseline was rolled back"
    assert result.trials[-1].control_mean == pytest.approx(0.9, abs=0.05)
    assert audit(study).ok


def test_rollback_names_its_situation():
    study = listed(0.1, situation={"load": {"edges": [10]}})
    for load in (5, 50):
        adaptor.run(study, lambda c, load=load, system=System(): system(c) | {"load": load})  # noqa: B008
    with pytest.raises(adaptor.InputError, match="Unknown situation variable 'lod'"):
        steer("rollback", "--situation", "lod=5")
    steer("rollback", "--situation", "load=5")
    assert [each["configuration"]["x"] for each in status()["situations"]] == [0.9, 0.1]


def test_queue_runs_in_the_order_that_a_person_left_it():
    study, system = listed(0.8, 0.7), SlowSystem([0.8])
    with running(study, system) as run:
        eventually(lambda: 0.8 in system.xs())
        steer("queue", "--add", "x=0.6", "--add", "x=0.5", "--add", "x=.4")
        steer("propose", "x=0.1")
        assert "a person" in steer("queue", "--drop", 2, "--move", 3, "--to", 2)
        for arguments, complaint in [
            (["--add", "x=2"], "should be a number from"),
            (["--add", "x=0.1"], "pending already"),
            (["--add", "z=1"], "Unknown parameter"),
            (["--add", "x"], "NAME=VALUE"),
            (["--drop", 2], "Job 2 is not in the queue"),
            (["--to", 2], "goes with --move"),
            (["--accept"], "no plan to accept"),
        ]:
            with pytest.raises(adaptor.InputError, match=complaint):
                steer("queue", *arguments)
        system.slow.clear()
        result = run.result()
    tried = [(trial.configuration["x"], trial.by_hand) for trial in result.trials]
    assert tried == [(0.8, False), (0.1, True), (0.4, True), (0.6, True), (0.7, False), (0.1, False)]
    assert result.promoted
    assert audit(study).ok


@pytest.mark.parametrize(("x", "in_force"), [(0.1, 0.1), (0.7, 0.5)])
def test_proposal_after_a_verdict_must_win_a_confirmation(x, in_force):
    adaptor.run(study := listed(0.5), System())
    steer("propose", f"x={x}")
    result = adaptor.run(study, system := System())
    assert (result.configuration, set(system.xs())) == ({"x": in_force}, {0.5, x})
    assert audit(study).ok


def test_deadline_ends_a_search_with_the_best_so_far(monkeypatch):
    def clock():
        """The deadline passes during the second trial."""
        return time.time() + 3600 * (0.2 in system.xs())

    system = System()
    monkeypatch.setattr(
        "adaptor.runtime.runner.time", SimpleNamespace(time=clock, monotonic=time.monotonic, sleep=time.sleep)
    )
    search = {"strategy": "list", "configurations": [{"x": x} for x in (0.5, 0.2, 0.1)], "deadline": 3600}
    result = adaptor.run(study := listed(search=search, limits={}), system)
    assert [trial.reason for trial in result.trials] == [None, "the search's deadline passed", None]
    assert result.configuration == {"x": 0.5}
    assert audit(study).ok


def test_unreadable_action_is_refused_and_the_run_goes_on():
    with closing(open_store(study := listed(0.1))) as store:
        store.send("test", '{"action": "dance"}')
    assert adaptor.run(study, System()).promoted
    assert [entry["refusal"] for entry in journal(study, "acted")] == ["This adaptor cannot read it."]


@pytest.mark.parametrize(("x", "best"), [(0.7, 0.5), (0.1, 0.1), (0.0, 0.5)])
def test_proposal_after_a_sweep_competes_with_its_best(x, best):
    study, system = listed(0.5, 0.6, promotion={"enabled": False}), System(lambda c: c["x"] or 1 / 0)
    adaptor.run(study, system)
    steer("propose", f"x={x}")
    assert adaptor.run(study, system).best == {"x": best}
    assert len(adaptor.run(study, system).trials) == 3


def test_jobs_from_before_the_first_run_go_first_and_those_that_miss_the_deadline_are_named():
    study = listed(search={"strategy": "grid", "deadline": 0.5})
    assert "2 jobs" in steer("queue", "--add", "x=0.11", "--add", "x=0.22")
    result = adaptor.run(study, SlowSystem([0.11]))
    assert [trial.configuration for trial in result.trials] == [{"x": 0.11}]
    assert "The deadline came before these jobs of a person: x = 0.22." in result.notes


def test_rollback_during_a_proposal_starts_no_search():
    adaptor.run(study := listed(0.5), System())
    steer("propose", "x=0.1")
    with running(study, system := SlowSystem([0.1])) as run:
        eventually(lambda: 0.1 in system.xs())
        steer("rollback")
        result = run.result()
    assert (len(result.trials), result.configuration) == (3, {"x": 0.9})
    with pytest.raises(adaptor.InputError, match="has rolled it back"):
        steer("propose", "x=0.5")
    assert audit(study).ok


def test_rollback_from_a_stale_view_is_refused():
    for x in (0.6, 0.4):
        adaptor.run(study := listed(x), System())
    with closing(open_store(study)) as store, pytest.raises(adaptor.InputError, match="changed meanwhile"):
        act(store, "test", RollBack(to=0, seen=({"x": 0.9}, {"x": 0.6})), 0, study)
    assert status()["configuration"] == {"x": 0.4}
