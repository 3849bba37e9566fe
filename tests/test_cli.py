import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import adaptor
from systems import System, command, command_json, in_process, write_study

STUDY = """name = "[red]router"
parameters.x = { type = "float", low = 0.0, high = 1.0, baseline = 0.9 }
objective.metric = "y"
sampling.samples = 50
search = { strategy = "list", configurations = [{ x = 0.2 }, { x = 0.4 }] }
"""
SIMULATION = """name = "town"
parameters.exploration_percentage = { type = "float", low = 0.0, high = 0.3, baseline = 0.3 }
objective = { metric = "overhead", transform = "log" }
guardrails = [{ metric = "complaint", limit = 0.3 }]
sampling.samples = 60
search.budget = 2
rollout.steps = [0.3, 0.5]
target = { type = "crowdnav", regular_cars = 0, smart_cars = 100 }
"""


def test_terminal_shows_the_run_as_it_goes():
    Path("study.toml").write_text(SIMULATION)
    ours, theirs = pty.openpty()
    screen = b""
    run = [sys.executable, "-m", "adaptor", "run", "study.toml"]
    with subprocess.Popen(run, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                screen += chunk
    os.close(ours)

    assert process.returncode == 0
    for words in ("phase", "varying", "30% (step 1 of 2)", "progress", "complaint rate", "Verdict:"):
        assert words in screen.decode()
    assert "[apply]" not in screen.decode()


def test_the_ranking_is_printed_once_after_the_screening_and_a_promotion_lists_its_changes(capsys):
    number = {"type": "float", "low": 0.0, "high": 1.0, "baseline": 0.9}
    tables = {"parameters": {"inert": number, "x": number}, "objective": {"metric": "y"}, "rollout": {"steps": [1.0]}}
    result = adaptor.run(write_study({"name": "test", "search": {"events": 400}, **tables}), System(), progress=True)
    screening, rest = capsys.readouterr().err.split("The ANOVA ranks the effects on y:\n")

    assert "(screening)" in screening
    assert "(search" not in screening
    assert re.match(r" +1\. x +explains +[\d.]+% of the variance, significant\n", rest)
    shown = in_process("status", "study.toml")
    assert "Changed from the study's baseline: " in shown
    assert f"    x: 0.9 to {result.configuration['x']}\n" in shown


def test_status_tells_what_happened_and_shows_names_as_they_are():
    Path("study.toml").write_text(STUDY)
    assert "has not run" in command("status", "study.toml", status=2).stderr
    assert not Path(".adaptor").exists()

    system = System()
    result = adaptor.run(adaptor.load("study.toml"), lambda c: system(c) if c["x"] != 0.4 else {}["\x1b[2J"])
    shown = command("status", "study.toml").stdout

    assert command_json("status", "study.toml") == result.model_dump(mode="json")
    assert "Study [red]router" in shown
    assert "failed: KeyError" in shown
    assert "\x1b" not in shown
    assert "Verdict: promoted." in shown
