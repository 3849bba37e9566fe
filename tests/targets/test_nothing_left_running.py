import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import adaptor
from beds import BASELINE, FAMILY, alive, noted, poll_until, shell, started, sweep, trying
from systems import eventually

DAEMON = "setsid sleep 300 & echo $! >> pids"


def test_a_time_out_and_a_normal_exit_both_end_all_that_the_command_started():
    script = f"""for pid in $(cat pids); do grep -qs '^State:.[RSD]' /proc/$pid/status && exit 9; done
        {FAMILY}; trap '' TERM; if [ $1 = 0.1 ]; then {DAEMON}; echo stuck >&2; wait; fi"""
    # The other two must end within the time-out, even on a machine that stalls.
    trials = adaptor.run(sweep(0.1, 0.2, 0.3, metric="seconds", target=shell(script, timeout=10))).trials

    assert [trial.status for trial in trials] == ["failed", "completed", "completed"]
    assert trials[0].reason == "sh timed out after 10 s"
    assert trials[0].stderr.endswith("stuck\n")
    assert len(noted()) == 10
    assert not alive(noted())


def test_a_trial_that_leaves_the_directive_is_killed_and_the_others_go_on(monkeypatch):
    monkeypatch.setattr("adaptor.targets.parallel.target.CANCEL_TIMEOUT_SECONDS", 60)
    script = f"mkdir $1; cd $1; {FAMILY}; {DAEMON}; wait"
    before = psutil.Process().children()
    with started(sweep(0.5, metric="seconds", target=shell(script), parallel={"workers": 2})) as target:
        directive, demand = trying(0.1, 0.2)
        target.apply(directive)
        poll_until(target, demand, lambda: len(noted("0.1/pids") + noted("0.2/pids")) == 8)

        target.apply(trying(0.2)[0])
        assert (len(alive(noted("0.1/pids"))), len(alive(noted("0.2/pids")))) == (0, 4)
        target.apply(BASELINE)
        assert not alive(noted("0.2/pids"))
    assert set(psutil.Process().children()) <= set(before)


def test_a_function_is_killed_when_the_run_ends():
    def stuck(configuration):
        with Path("pids").open("a") as pids:
            print(os.getpid(), subprocess.Popen(["sleep", "300"]).pid, file=pids)
        time.sleep(300)

    with started(sweep(0.5, parallel={"workers": 2}), stuck) as target:
        directive, demand = trying(0.1, 0.2)
        target.apply(directive)
        poll_until(target, demand, lambda: len(noted()) == 4)
    assert not alive(noted())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda number: number.name)
def test_nothing_outlives_adaptor(number):
    Path("study.toml").write_text(f"""
        name = "stuck"
        parameters.x = {{ type = "float", low = 0, high = 1, baseline = 0.9 }}
        objective.metric = "seconds"
        search = {{ strategy = "list", configurations = [{{ x = 0.1 }}, {{ x = 0.2 }}] }}
        parallel.workers = 2
        target = {{ type = "command", run = {json.dumps(shell(f"{FAMILY}; {DAEMON}; wait")["run"])} }}
    """)
    with subprocess.Popen([sys.executable, "-m", "adaptor", "run", "study.toml"], start_new_session=True) as run:
        try:
            eventually(lambda: len(noted()) == 8)
            family = [child.pid for child in psutil.Process(run.pid).children(recursive=True)]
        finally:
            os.killpg(run.pid, number)

    assert set(noted()) < set(family)
    eventually(lambda: not alive(family))
