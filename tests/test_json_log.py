"""Standard error as one JSON object a line."""

import json
import logging
import subprocess
import sys
from pathlib import Path

import pytest

import adaptor
from running import listed
from systems import System, command, in_process, journal

NOISY_RUN = """
import logging, os, subprocess, sys, threading, warnings
from adaptor import cli
from adaptor.runtime import launch

def noisy(*_):
    warnings.warn("a warning")
    logging.getLogger("library").warning("two\\nlines")
    print("printed", file=sys.stderr)
    os.write(2, b"native \\xff\\n")
    subprocess.run(["sh", "-c", "echo child >&2"])
    thread = threading.Thread(target=lambda: 1 / 0)
    thread.start()
    thread.join()
    os.write(2, b"unfinished")
    raise KeyError("a bug")

launch.run_watched = noisy
cli.main()
"""


def records(stderr):
    lines = [json.loads(line, parse_constant=pytest.fail) for line in stderr.splitlines()]
    assert all(line.keys() >= {"time", "level", "logger", "message"} for line in lines)
    return lines


def test_command_logs_its_journal_and_prints_what_it_always_does():
    rows = [f"{x},{x + number % 7 / 100}" for number in range(900) for x in (0.1, 0.9)]
    Path("trace.csv").write_text("\n".join(["x,y", *rows]))
    tables = {"target": {"type": "replay", "path": "trace.csv"}, "rollout": {"steps": [1.0]}}
    study = listed(0.1, **tables)
    done = command("run", "study.toml", "--log-format", "json")
    lines = records(done.stderr)
    assert [line["kind"] for line in lines] == [entry["kind"] for entry in journal(study)]
    assert set(lines[0]) == {"time", "level", "logger", "message", "study", "kind", "entry", "position", "details"}
    assert "Promoted x = 0.1." in [line["message"] for line in lines]
    listed(0.1, store={"path": "other.db"}, **tables)
    assert done.stdout == in_process("run", "study.toml")


def test_errors_are_json_too():
    (error,) = records(command("run", "none.toml", "--log-format=json", status=2).stderr)
    assert (error["level"], "none.toml" in error["message"]) == ("error", True)
    usage = records(command("run", "--log-format", "json", "--agian", status=2).stderr)
    assert "--agian" in usage[-1]["message"]


def test_whatever_reaches_standard_error_becomes_json():
    listed(0.1, operations={"log_format": "json"})
    done = subprocess.run([sys.executable, "-c", NOISY_RUN, "run", "study.toml"], capture_output=True, text=True)
    lines = records(done.stderr)
    assert (done.returncode, done.stdout) == (1, "")
    assert {line["message"] for line in lines} >= {"two\nlines", "printed", "native \\xff", "child", "unfinished"}
    assert any("a warning" in line["message"] for line in lines)
    failures = [line["exception"].splitlines()[-1] for line in lines if "exception" in line]
    assert failures == ["ZeroDivisionError: division by zero", "KeyError: 'a bug'"]


def test_run_from_python_logs_and_leaves_logging_as_it_was(capsys):
    logger = logging.getLogger("adaptor")
    before = list(logger.handlers), logger.level, logger.propagate
    study = listed(0.1, operations={"log_format": "json"})
    adaptor.run(study, System())
    assert [line["entry"] for line in records(capsys.readouterr().err)] == list(range(len(journal(study))))
    assert (logger.handlers, logger.level, logger.propagate) == before
