"""Small studies, and noisy systems to run them on."""

import json
import math
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

from typer.testing import CliRunner

import adaptor
import adaptor.queries.audit
from adaptor.cli import app
from adaptor.stores import open_store

X = {"type": "float", "low": 0.0, "high": 1.0, "baseline": 0.9}
COMPLAINTS = [{"metric": "complaint", "limit": 0.12}]


def study(**tables):
    defaults = {
        "name": "test",
        "parameters": {"x": X},
        "objective": {"metric": "y"},
        "sampling": {"samples": 60},
        "promotion": {"samples": 200},
    }
    return adaptor.Study.model_validate(defaults | tables)


def listing(*values, **tables):
    return study(search={"strategy": "list", "configurations": [{"x": x} for x in values]}, **tables)


class System:
    """`y` is `mean(configuration)` plus noise. It keeps every call."""

    def __init__(self, mean=lambda c: c["x"], noise=0.1, complaints=None, seed=0):
        self.mean, self.noise, self.complaints = mean, noise, complaints
        self.random = random.Random(seed)
        self.calls, self.events = [], []

    def __call__(self, configuration):
        self.calls.append(configuration)
        event = {"y": self.mean(configuration) + self.random.gauss(0, self.noise)}
        if self.complaints:
            event["complaint"] = self.random.random() < self.complaints(configuration)
        self.events.append(event)
        return event

    def xs(self):
        return [call["x"] for call in self.calls]


def even_draw(number):
    """In [0, 1). Any stretch of numbers fills that evenly, so the arms' sizes cannot fail the sample-ratio check."""
    return number * (math.sqrt(5) - 1) / 2 % 1


def stored(query, path=".adaptor/adaptor.db"):
    with closing(sqlite3.connect(path, uri=True)) as database, database:
        return database.execute(query).fetchall()


def audit(tuned):
    with closing(open_store(tuned, create=False)) as store:
        return adaptor.queries.audit.audit(store, tuned.name)


def command(*arguments, status=0, timeout=900, **options):
    done = subprocess.run(
        [sys.executable, "-m", "adaptor", *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert "Traceback" not in done.stderr
    assert done.returncode == status, done.stderr
    return done


def command_json(*arguments, **options):
    return json.loads(command(*arguments, "--json", **options).stdout)


def in_process(*arguments):
    """A command without a process of its own. Its errors are raised, not printed."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return answer


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {toml(inner)}" for key, inner in value.items()) + "}"
    return "[" + ", ".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value)


def write_study(tables, path="study.toml"):
    Path(path).write_text("\n".join(f"{key} = {toml(value)}" for key, value in tables.items()))
    return adaptor.load(path)


def journal(tuned, kind=None):
    with closing(open_store(tuned, create=False)) as store:
        entries = map(json.loads, store.journal(tuned.name))
    return [entry for entry in entries if kind in (None, entry["kind"])]
