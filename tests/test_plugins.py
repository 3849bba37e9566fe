"""Another package adds a strategy, event sources and an actuator, and a study file names them."""

import json
import os
import shutil
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from systems import command, command_json, toml

PACKAGE = Path(__file__).parent / "outside_package"
FILE = {"path": "system.json"}
GAUGE = {"type": "gauge", **FILE}
APPLY = {"type": "json-file", **FILE}
PAIRED = {"measure": GAUGE, "apply": APPLY}


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    """Lays the package out as pip would, on the path of subprocesses only. pip itself would download a builder."""
    project = tomllib.loads((PACKAGE / "pyproject.toml").read_text())["project"]
    info = tmp_path / "site" / f"adaptor_outside-{project['version']}.dist-info"
    info.mkdir(parents=True)
    shutil.copy(PACKAGE / "adaptor_outside.py", info.parent)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: {project['version']}\n")
    with (info / "entry_points.txt").open("w") as file:
        for group, entries in project["entry-points"].items():
            print(f"[{group}]", *(f"{name} = {value}" for name, value in entries.items()), sep="\n", file=file)
    monkeypatch.setenv("PYTHONPATH", str(info.parent), prepend=os.pathsep)


def write(target, **tables):
    study = {
        "name": "outside",
        "parameters": {"x": {"type": "float", "low": 0.0, "high": 1.0, "baseline": 0.8}},
        "objective": {"metric": "y"},
        "search": {"strategy": "halving", "budget": 3},
        "sampling": {"samples": 10},
        "promotion": {"samples": 40},
    } | (target if "type" not in target else {"target": target})
    Path("study.toml").write_text("\n".join(f"{key} = {toml(value)}" for key, value in (study | tables).items()))


def run_and_expect_a_promotion():
    result = command_json("run", "study.toml")
    searched = result["trials"][:3]
    assert [trial["configuration"]["x"] for trial in searched] == [0.4, 0.2, 0.1]
    assert [trial["mean"] for trial in searched] == pytest.approx([0.4, 0.2, 0.1], abs=0.02)
    assert (result["promoted"], result["configuration"]) == (True, {"x": 0.1})
    return result


def system_has():
    return json.loads(Path("system.json").read_text())["x"]


def test_an_outside_strategy_source_and_actuator_run_a_study_and_roll_it_back():
    write(PAIRED)
    assert "The gauge reads system.json." in command("check", "study.toml").stdout
    assert not Path("system.json").exists()

    run_and_expect_a_promotion()
    assert system_has() == 0.1
    command("audit", "study.toml")
    command("rollback", "study.toml")
    assert system_has() == 0.8


def test_an_outside_source_works_with_a_built_in_actuator():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            Path("system.json").write_bytes(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        try:
            url = f"http://127.0.0.1:{server.server_port}/"
            write({"measure": GAUGE, "apply": {"type": "http", "configuration_url": url}})
            run_and_expect_a_promotion()
        finally:
            server.shutdown()
    assert system_has() == 0.1


def test_a_built_in_source_works_with_an_outside_actuator():
    source = {"type": "command", "run": ["sed", "s/x/y/", "system.json"], "output": "json"}
    write({"measure": source, "apply": APPLY}, sampling={"samples": 2}, promotion={"enabled": False})
    assert [trial["mean"] for trial in command_json("run", "study.toml")["trials"]] == pytest.approx([0.4, 0.2, 0.1])


def test_a_source_may_apply_the_configuration_itself_and_set_the_default_samples():
    write({"type": "formula"}, sampling={})
    result = run_and_expect_a_promotion()
    assert result["trials"][0]["samples"] == 7
    assert "The formula is only a model." in result["notes"]


def test_a_function_may_open_a_whole_target():
    write({"type": "whole", **FILE}, rollout={"steps": [1.0]})
    run_and_expect_a_promotion()


@pytest.mark.parametrize(
    ("target", "tables", "message"),
    [
        ({"type": "guage"}, {}, "target.type: unknown value 'guage'. Did you mean 'gauge'"),
        (GAUGE, {}, "apply: is missing, and this event source only measures"),
        (PAIRED | {"apply": {"type": "json-fil"}}, {}, "apply.type: unknown value 'json-fil'"),
        (PAIRED | {"apply": {"type": "json-file"}}, {}, "apply.path"),
        (PAIRED | {"measure": {"type": "gauge"}}, {}, "measure.path"),
        ({"apply": APPLY}, {}, "measure: is missing"),
        (PAIRED | {"target": GAUGE}, {}, "target: is the short form of [apply] and [measure]"),
        (PAIRED, {"rollout": {"steps": [0.5]}}, "cannot split its traffic"),
        (PAIRED, {"parallel": {"workers": 2}}, "a study with [apply] reaches one system"),
        ({"type": "formula"}, {"watch": True}, "nothing to watch"),
    ],
)
def test_a_study_that_does_not_suit_the_outside_target_is_refused(target, tables, message):
    write(target, **tables)
    assert message in " ".join(command("run", "study.toml", status=2).stderr.split())


def test_validating_a_study_opens_no_target_and_imports_no_client_library():
    write({"type": "formula"})
    code = """
import sys, tomllib, adaptor
tables = tomllib.load(open("study.toml", "rb"))
for kind in ("kafka", "http", "command", "replay", "crowdnav", "gauge", "unknown"):
    adaptor.Study.model_validate(tables | {"target": {"type": kind}})
print(*sorted({"kafka", "confluent_kafka", "pyarrow", "crowdnav", "libsumo"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
