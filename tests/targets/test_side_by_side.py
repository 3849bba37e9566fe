import json
import os
import random
import signal
import sys
import threading
import time
from collections import Counter
from decimal import Decimal
from pathlib import Path
from types import FunctionType, ModuleType

import pytest

import adaptor
from adaptor.runtime.launch import run_watched
from adaptor.targets.parallel.job import seed_of
from beds import noted, shell, sweep
from systems import COMPLAINTS, X, audit, eventually, stored, study

FOUR = {"workers": 4}


def noisy():
    """A closure, so that a worker need not import this module."""
    noise = random.Random(0)
    return lambda c: {"y": c["x"] + noise.uniform(0, 0.01), "complaint": c["x"] < 0.05}


def test_trials_run_at_the_same_time():
    script = "echo $$ >> pids; until [ $(wc -l < pids) -ge 4 ]; do sleep 0.02; done"
    result = adaptor.run(
        sweep(0.1, 0.2, 0.3, 0.4, 0.5, metric="seconds", target=shell(script, timeout=120), parallel=FOUR)
    )

    assert [trial.status for trial in result.trials] == ["completed"] * 5
    assert result.events.accepted == len(noted()) == 5


@pytest.mark.parametrize("strategy", ["staged", "grid", "factorial"])
def test_a_search_with_a_guardrail_is_resumed_confirmed_and_audited(strategy, monkeypatch):
    # A job's seed also depends on the journal's length at the resume, which varies with who finished first.
    monkeypatch.setattr("adaptor.targets.parallel.target.seed_of", lambda seed, _run, *job: seed_of(seed, *job))
    parameters = {"x": X | {"low": 0.1} if strategy == "factorial" else X, "z": X}
    search = {"strategy": strategy, "budget": 9}
    tables = {"parameters": parameters, "search": search, "guardrails": COMPLAINTS, "parallel": FOUR}

    first = adaptor.run(study(**tables, limits={"events": 300}), noisy())
    result = adaptor.run(study(**tables), noisy())

    assert first.events.accepted == 300
    assert result.promoted
    assert 0.05 <= result.configuration["x"] < 0.9
    assert all(
        (trial.status == "aborted") == (trial.configuration["x"] < 0.05)
        for trial in result.trials
        if "worse" not in (trial.reason or "")
    )
    assert audit(study(**tables)).mismatch is None


def test_every_run_of_a_command_is_one_event_through_warm_up_and_confirmation():
    script = 'echo $$ >> pids; echo "{\\"y\\": $1$(($$ % 9)), \\"pid\\": $$}"'
    tables = {"sampling": {"samples": 3, "warmup": 1}, "promotion": {"samples": 6}, "parallel": FOUR}
    tuned = sweep(0.1, 0.3, 0.5, 0.7, 0.8, target=shell(script, output="json"), **tables)
    result = adaptor.run(tuned)

    assert result.configuration == {"x": 0.1}
    assert [trial.samples for trial in result.trials] == [3] * 5 + [6]
    assert Counter(json.loads(body)["pid"] for (body,) in stored("SELECT body FROM events")) == Counter(noted())
    assert audit(tuned).mismatch is None


def test_the_baseline_is_measured_to_learn_the_situation():
    tuned = sweep(0.1, 0.2, situation={"site": {}}, parallel={"workers": 2}, sampling={"samples": 30})
    result = adaptor.run(tuned, lambda configuration: {"y": configuration["x"], "site": "north"})

    assert [trial.samples for trial in result.trials] == [30, 30]
    assert result.events.accepted == 61


def test_a_function_that_dies_keeps_its_earlier_events_and_spares_other_trials():
    def fragile(configuration):
        x = configuration["x"]
        # In a file, since a trial's next job may go to another worker.
        with Path(f"calls-{x}").open("a") as notes:
            notes.write(".")
            calls = notes.tell()
        if calls == 4 and x == 0.1:
            print("last words", file=sys.stderr)
            os.kill(os.getpid(), signal.SIGKILL)
        if calls == 3 and x == 0.2:
            raise ValueError("no good")
        return {"y": x}

    killed, raised, sound = adaptor.run(sweep(0.1, 0.2, 0.3, sampling={"samples": 9}, parallel=FOUR), fragile).trials

    assert (killed.samples, killed.reason, killed.stderr) == (3, "its process was ended by SIGKILL", "last words\n")
    assert (raised.samples, raised.reason) == (2, "ValueError: no good")
    assert "in fragile" in raised.stderr
    assert (sound.status, sound.samples) == ("completed", 9)


def test_a_result_that_has_arrived_is_stored_when_the_run_is_stopped():
    def interrupt(loop):
        if loop.wants_plan and loop.position:
            Path("go").touch()
            eventually(lambda: not [each for each in threading.enumerate() if each.name == "adaptor-background"])
            signal.raise_signal(signal.SIGINT)

    script = "[ $1 = 0.1 ] || until [ -e go ]; do sleep 0.02; done; echo $$ >> pids"
    tuned = sweep(0.1, 0.2, 0.3, metric="seconds", target=shell(script), parallel={"workers": 2})
    with pytest.raises(KeyboardInterrupt):
        run_watched(tuned, None, False, interrupt)
    assert len(stored("SELECT body FROM events")) == 2

    assert adaptor.run(tuned).events.accepted == len(noted()) == 3
    assert audit(tuned).mismatch is None


def test_the_deadline_ends_a_function_that_hangs():
    tuned = sweep(0.1, parallel={"workers": 2})
    tuned = tuned.model_copy(update={"search": tuned.search.model_copy(update={"deadline": 0.3})})

    assert adaptor.run(tuned, lambda _: time.sleep(300)).trials[0].status == "inconclusive"


def test_a_function_is_loaded_by_a_worker_that_cannot_import_its_module(monkeypatch):
    module = ModuleType("only_here")
    monkeypatch.setitem(sys.modules, "only_here", module)
    module.measure = FunctionType((lambda _: {"y": 3}).__code__, vars(module))
    module.measure.__qualname__ = "measure"

    assert adaptor.run(sweep(0.5, parallel=FOUR), module.measure).trials[0].mean == 3


def test_an_event_may_hold_what_json_does_not():
    result = adaptor.run(sweep(0.5, parallel=FOUR), lambda _: {"y": Decimal("1.5"), "seen": {"a"}})

    assert result.trials[0].mean == 1.5


def test_one_worker_calls_the_function_in_this_process():
    assert adaptor.run(sweep(0.5, parallel={"workers": 1}), lambda _: {"y": os.getpid()}).trials[0].mean == os.getpid()


def test_a_function_that_cannot_be_copied_is_refused():
    lock = threading.Lock()

    with pytest.raises(adaptor.InputError, match=r"copied to other processes.*lock"):
        adaptor.run(sweep(0.5, parallel=FOUR), lambda _: {"y": lock.locked()})


@pytest.mark.parametrize("kind", ["kafka", "replay", "http"])
def test_a_target_of_one_system_refuses_the_table(kind):
    with pytest.raises(ValueError, match=f"the {kind} target .* cannot run side by side"):
        study(target={"type": kind}, parallel=FOUR)


def test_dask_names_its_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "adaptor.targets.parallel.dask_pool", raising=False)
    monkeypatch.setitem(sys.modules, "distributed", None)

    with pytest.raises(adaptor.InputError, match="needs the extra 'dask'"):
        adaptor.run(sweep(0.5, parallel={"dask": "tcp://127.0.0.1:1"}), noisy())
