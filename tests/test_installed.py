"""adaptor and its client as a user gets them: installed in a new environment outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from adaptor.core.directive import Arm, Directive
from adaptor.protocol import encode_directive
from live_system import Site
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

    assert re.search(r"\(screening[^)]*\) aborted", screening)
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


def python(code, *arguments):
    return subprocess.check_output(["venv/bin/python", "-I", "-c", code, *arguments], text=True).strip()


FOLLOW = """
import sys
from adaptor_client import Client

with Client(*sys.argv[1:], "shop") as client:
    print(client.wait(60), client.choose().configuration)
"""


def test_the_client_installs_alone_from_git_and_shares_no_file_with_adaptor(kafka_servers):
    repository = Path("repository").absolute()
    for folder in ("adaptor", "clients", "exemplars"):
        shutil.copytree(ROOT / folder, repository / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, repository)
    git = ["git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in (["init", "-q"], ["add", "."], ["commit", "-qm", "All", "--no-gpg-sign"]):
        subprocess.run([*git, *command], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", "venv"], check=True)
    pip, url = [*PIP, "--python", "venv/bin/python"], f"git+{repository.as_uri()}"
    (packages,) = Path("venv").glob("lib/*/site-packages")

    subprocess.run([*pip, "install", f"{url}#subdirectory=clients/python"], check=True)
    assert sorted(path.name.split("-")[0] for path in packages.glob("*.dist-info")) == [
        "adaptor_client",
        "kafka_python",
    ]
    assert sum(path.stat().st_size for path in packages.rglob("*")) < 20e6
    with Site(kafka_servers) as site:
        message = encode_directive("shop", Directive(Arm({"x": 1}, "b")), prefix="", revision=1, now=0, ttl=1)
        site.producer.send(site.topics[1], message, b"shop").get(60)
        assert python(FOLLOW, kafka_servers, site.topics[1]) == "True {'x': 1}"

        subprocess.run([*pip, "install", "--no-deps", "--no-compile", url], check=True)
        records = [record.read_text().splitlines() for record in packages.glob("adaptor*.dist-info/RECORD")]
        first, second = ({line.split(",")[0] for line in record} for record in records)
        assert not first & second
        assert python("import adaptor_client; print(adaptor_client.Client.__module__)") == "adaptor_client.client"

        subprocess.run([*pip, "uninstall", "--yes", "adaptor-client"], check=True)
        assert python(FOLLOW, kafka_servers, site.topics[1]) == "True {'x': 1}"


def project(folder):
    return tomllib.loads((ROOT / folder / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_the_client_has_the_version_of_adaptor():
    assert project("clients/python")["version"] == project(".")["version"]


def test_every_dependency_has_a_lower_bound_and_a_test_of_it():
    extras = [group for name, group in project(".")["optional-dependencies"].items() if name not in ("all", "dev")]
    requirements = [each for group in (project(".")["dependencies"], *extras) for each in group]
    lines = (ROOT / "tests/dependencies.txt").read_text(encoding="utf-8").splitlines()
    tested = {name for line in lines for name in line.partition("  # ")[2].split(", ")}

    assert [each for each in requirements if ">=" not in each] == []
    assert {re.match(r"[\w-]+", each)[0] for each in requirements} <= tested, "add them to tests/dependencies.txt"
