"""Studies of commands, and a look at the processes that they start."""

from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil

from adaptor.core.directive import Arm, Directive, Split
from adaptor.core.events import EventDemand
from adaptor.targets import open_function, open_target
from systems import eventually, listing

FAMILY = "sleep 300 & echo $! >> pids; timeout 300 sleep 300 & echo $! >> pids; echo $$ >> pids"
"""Shell code that leaves a child in its process group and one outside, and notes all three processes."""
BASELINE = Directive(Arm({"x": 0.9}, "b0"))


def shell(script, **keys):
    """The script gets x as $1."""
    return {"type": "command", "run": ["sh", "-c", script.replace("{", "{{").replace("}", "}}"), "sh", "{x}"], **keys}


def sweep(*xs, metric="y", **tables):
    once = {"sampling": {"samples": 1}, "promotion": {"enabled": False}, "rollout": {"steps": [1.0]}}
    return listing(*xs, **once | {"objective": {"metric": metric}} | tables)


def noted(name="pids"):
    return [int(line) for line in Path(name).read_text().split()] if Path(name).exists() else []


def alive(pids):
    running = []
    for pid in pids:
        with suppress(psutil.NoSuchProcess):
            running += [pid] if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE else []
    return running


def trying(*xs):
    """The directive and the demand of these trials, numbered by their x."""
    first, *others = [Split(int(100 * x), Arm({"x": 0.9}, f"c{x}"), Arm({"x": x}, f"t{x}"), 1.0) for x in xs]
    one = EventDemand(1, 100, 100, (0, 1))
    return Directive(BASELINE.baseline, first, beside=tuple(others)), EventDemand(
        1, 100, 100, (0, 1), (one,) * len(others)
    )


@contextmanager
def started(tuned, system=None):
    with closing(open_function(tuned, system) if system else open_target(tuned)) as target:
        target.start("id", 0, {})
        yield target


def poll_until(target, demand, condition):
    """Nothing may arrive meanwhile."""

    def reached():
        assert not target.poll(demand)
        return condition()

    eventually(reached)
