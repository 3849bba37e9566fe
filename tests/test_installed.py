"""adaptor as a user gets it: a wheel, in a new environment outside the checkout."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

from servers import ROOT

PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


def install(requirement):
    options = ["--no-compile", "--constraint", ROOT / "constraints.txt"]
    subprocess.run([*PIP, "--python", "venv/bin/python", "install", *options, requirement], check=True)


def adaptor(*arguments, status=0):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
    done = subprocess.run(["venv/bin/adaptor", *arguments], capture_output=True, text=True, env=environment)
    assert done.returncode == status, done.stderr
    assert "Warning:" not in done.stderr
    assert "Traceback" not in done.stderr
    return done


def test_wheel_works_without_an_extra_and_runs_the_demo_with_one():
    subprocess.run([*PIP, "wheel", "--no-deps", ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "venv"], check=True)
    (wheel,) = Path().absolute().glob("adaptor-*.whl")
    install(wheel)
    replay_and_report()
    assert "needs the extra 'crowdnav'" in adaptor("demo", status=2).stderr
    assert "needs the extra 'web'" in adaptor("serve", "study.toml", status=2).stderr
    install(f"{wheel}[crowdnav]")
    demo()


def replay_and_report():
    rows = [
        f"{a},{b},{10 + 3 * abs(a - 1) + b + n * 7 % 11 / 10}" for n in range(90) for a in range(4) for b in range(2)
    ]
    Path("trace.csv").write_text("\n".join(["a,b,ms", *rows]))
    adaptor("init", "--from", "trace.csv", "--objective", "ms")
    assert json.loads(adaptor("run", "study.toml", "--json").stdout)["best"] == {"a": 1, "b": 0}
    adaptor("report", "study.toml")
    assert "What matters" in Path("report.html").read_text(encoding="utf-8")


def demo():
    done, study = adaptor("demo", "--json"), ".adaptor/demo-1/study.toml"
    result = json.loads(adaptor("status", study, "--json").stdout)

    assert "poorly tuned baseline" in done.stderr
    assert ".adaptor/demo-1/report.html" in done.stderr
    assert "A better configuration was promoted" in Path(".adaptor/demo-1/report.html").read_text(encoding="utf-8")
    assert json.loads(done.stdout) == result
    assert len(result["configuration"]) == 7
    assert sum(trial["phase"] != "confirmation" for trial in result["trials"]) >= 8
    assert result["promoted"]
    assert json.loads(adaptor("audit", study, "--json").stdout)["promotions"] == 1
    assert result["trials"][-1]["mean"] < 0.9 * result["trials"][-1]["control_mean"]
    shows_the_method(result, done.stderr, adaptor("status", study).stdout)


def shows_the_method(result, progress, status):
    screening, ranking = progress.split("The ANOVA ranks the effects on overhead:\n")
    first = ranking.splitlines()[0]
    assert "1. exploration_percentage" in first
    assert first.endswith("significant")
    assert "(search" not in screening
    assert "(screening" not in ranking

    assert "(screening) aborted" in screening
    assert any(trial["code"] == "guardrail" for trial in result["trials"])

    stages = {frozenset(trial["stage"]) for trial in result["trials"] if trial["phase"] == "search"}
    assert sum(0 < len(stage) < 7 for stage in stages) >= 3
    assert "(search, varying exploration_percentage" in ranking

    parameters = tomllib.loads(Path(".adaptor/demo-1/study.toml").read_text(encoding="utf-8"))["parameters"]
    changed = {name: new for name, new in result["configuration"].items() if new != parameters[name]["baseline"]}
    assert 1 <= len(changed) <= 4
    for name, new in changed.items():
        assert f"    {name}: {parameters[name]['baseline']} to {new}\n" in status
    assert "[apply]" not in status + Path(".adaptor/demo-1/report.html").read_text(encoding="utf-8")
