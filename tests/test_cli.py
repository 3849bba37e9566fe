import csv
import os
import pty
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import adaptor
from systems import System, command, command_json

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


@pytest.fixture
def arms():
    noise = np.random.default_rng(3)
    old, new = noise.lognormal(1, 0.5, 80), noise.lognormal(0.6, 0.3, 50)
    with Path("wide.csv").open("w") as wide, Path("long.csv").open("w") as long:
        csv.writer(wide).writerows([("old", "new"), *zip(old, [*new, *[""] * 30], strict=True)])
        csv.writer(long).writerows([("arm", "ms"), *((1, value) for value in old), *((2, value) for value in new)])
    return old, new


def test_demo_tunes_the_simulation():
    done = command("demo", "--json")
    result = command_json("status", ".adaptor/demo-1/study.toml")

    assert "poorly tuned baseline" in done.stderr
    assert adaptor.Result.model_validate_json(done.stdout) == adaptor.Result.model_validate(result)
    assert len(result["configuration"]) == 7
    assert sum(trial["phase"] != "confirmation" for trial in result["trials"]) >= 8
    assert result["promoted"]
    assert command_json("audit", ".adaptor/demo-1/study.toml")["promotions"] == 1
    assert result["trials"][-1]["mean"] < 0.9 * result["trials"][-1]["control_mean"]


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
    for words in ("phase", "stage", "30% (step 1 of 2)", "progress", "complaint rate", "Verdict:"):
        assert words in screen.decode()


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


@pytest.mark.parametrize(
    ("test", "reference"),
    [
        ("welch", lambda a, b: stats.ttest_ind(b, a, equal_var=False, alternative="less")),
        ("pooled", lambda a, b: stats.ttest_ind(b, a, alternative="less")),
        ("mannwhitney", lambda a, b: stats.mannwhitneyu(b, a, alternative="less")),
    ],
)
def test_compare_columns(arms, test, reference):
    verdict = command_json("compare", "wide.csv", "--baseline", "old", "--candidate", "new", "--log", "--test", test)

    assert verdict["p"] == pytest.approx(reference(*map(np.log, arms)).pvalue)
    assert verdict["better"]


def test_compare_groups(arms):
    columns = ["--by", "arm", "--objective", "ms"]
    arguments = ["compare", "long.csv", *columns, "--goal", "maximize", "--baseline", "1", "--candidate"]
    verdict = command_json(*arguments, "2")

    assert verdict["difference"] == pytest.approx(arms[1].mean() - arms[0].mean())
    assert not verdict["better"]
    assert "no row where arm is '3'" in command(*arguments, "3", status=2).stderr


def test_analyze_gives_the_textbook_table(reference_data):
    arguments = "analyze", reference_data / "reference/ToothGrowth.csv", "--objective", "len", "--factors", "supp,dose"
    (model,) = command_json(*arguments, "--goal", "maximize")["models"]

    assert [(effect["factors"], effect["df"], round(effect["F"], 2)) for effect in model["effects"]] == [
        (["dose"], 2, 92.0),
        (["supp"], 1, 15.57),
        (["supp", "dose"], 2, 4.11),
    ]
    assert model["defaults"] == {"supp": "OJ", "dose": 2}
    assert "supp x dose" in command(*arguments).stdout


def test_analyze_by_situation_borrows_where_data_are_few():
    rows = [f"{load},{a},{sign * a + noise}" for load, sign in ((1, 1), (9, -1)) for a in (0, 1) for noise in (0, 0.1)]
    Path("trace.csv").write_text("\n".join(["load,a,y", *rows, "8,0,5"]))
    models = command_json("analyze", "trace.csv", "--objective", "y", "--by", "load")["models"]

    assert [(model["situation"]["load"], model["defaults"]["a"]) for model in models] == [(1, 0), (9, 1), (8, 1)]
    assert "borrows" in models[2]["notes"][0]


@pytest.mark.parametrize(
    ("content", "message"),
    [("a,latency\n1,2\n", "Did you mean 'latency'?"), ("a,latncy\n1,2\n2,fast\n", "line 3"), ("", "is empty")],
)
def test_wrong_trace_exits_with_2(content, message):
    Path("trace.csv").write_text(content)

    assert message in command("analyze", "trace.csv", "--objective", "latncy", status=2).stderr
