"""The README, the docs and the examples say what the code does."""

import os
import random
import re
import runpy
import shlex
import shutil
import tomllib
from itertools import product, takewhile
from pathlib import Path
from unittest.mock import patch

import pytest
from typer.main import get_command

import adaptor
from adaptor.cli import app
from surface import ROOT, reference
from systems import in_process, stored, study, write_study

PAGES = {page.name: page for page in (ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md")))}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.S | re.M)
ADAPTOR = get_command(app)
SMALLEST = {
    "name": "docs",
    "objective": {"metric": "latency"},
    "parameters": {
        name: {"type": "int", "low": 1, "high": 100, "baseline": 1}
        for name in ("users", "pre", "post", "workers", "queue", "level", "threads")
    },
}


def text(page):
    return PAGES[page].read_text("utf-8")


def blocks(page, language):
    return [body for kind, body in FENCE.findall(text(page)) if kind == language]


def commands(page):
    """The arguments of each `adaptor` in a shell block, without what the shell takes for itself."""
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    found = [re.search(r"(?:^|\.venv/bin/|--rm adaptor )adaptor (.*)", line) for line in lines]
    words = [shlex.split(each[1], comments=True) for each in found if each]
    return [list(takewhile(lambda word: word not in ("|", ">", "&"), each)) for each in words]


def run_commands(page, but=()):
    return [in_process(*words) for words in commands(page) if not set(words) & set(but)]


def write_trace(path):
    noise = random.Random(0)
    rows = [
        f"{level},{threads},{codec},eu,250,{(level + 8 / threads) * noise.lognormvariate(0, 0.05):.3f}\n"
        for _, level, threads, codec in product(range(60), (1, 3), (1, 2), ("gzip", "zstd"))
    ]
    Path(path).write_text("level,threads,codec,region,users,latency\n" + "".join(rows))


def test_the_readme_tunes_its_cache_and_rolls_it_back(capsys):
    Path("study.toml").write_text(*blocks("README.md", "toml"))
    Path("tune.py").write_text(*blocks("README.md", "python"))
    random.seed(0)
    result = runpy.run_path("tune.py")["result"]

    assert result.promoted
    assert 5 < result.configuration["ttl"] <= 150  # beyond that, over 5% of the answers are stale
    assert result.verdict.reason in capsys.readouterr().out
    run_commands("README.md")
    assert "cache" in Path("report.html").read_text("utf-8")
    assert '"ttl":5,' in re.sub(r"\s", "", in_process("status", "study.toml", "--json")).partition('"best"')[0]


def test_a_replay_is_drafted_run_and_exported():
    write_trace("runs.csv")
    for words in sorted(commands("export.md"), key=lambda words: words[0] == "export"):
        in_process(*words)
    assert Path("events.parquet").read_bytes().startswith(b"PAR1")
    assert stored(*blocks("stores.md", "sql")) == []

    Path("study.toml").unlink()
    write_trace("trace.csv")
    run_commands("replay.md")
    in_process("audit", "study.toml")


def test_traces_are_analyzed_and_compared():
    noise = random.Random(0)
    rows = [
        f"{threads},{codec},{region},{version},{noise.gauss(20 - threads - version, 1)},"
        f"{noise.gauss(10, 1)},{noise.gauss(9, 1)},{100 * version},{noise.uniform(1, 2)},false\n"
        for _, threads, codec, region, version in product(range(300), (1, 4), ("gzip", "zstd"), ("eu", "us"), (1, 2))
    ]
    header = "threads,codec,region,version,latency,old,new,requests,cpu_seconds,error\n"
    Path("trace.csv").write_text(header + "".join(rows))
    analysis, *comparisons = commands("traces.md")

    assert "threads" in in_process(*analysis)
    assert [bool(re.search(r'"better": ?true', in_process(*words, "--json"))) for words in comparisons] == [True] * 5


def test_predictions_and_the_queue():
    number = {"type": "int", "low": 1, "high": 30, "baseline": 1}
    tables = SMALLEST | {"parameters": {"level": number, "threads": number}, "promotion": {"enabled": False}}
    tables |= {"search": {"strategy": "grid", "points": 3}, "sampling": {"samples": 5}, "rollout": {"steps": [1.0]}}
    tuned = write_study(tables | {"situation": {"day_type": {}, "users": {"edges": [200, 500]}}})
    adaptor.run(tuned, lambda c: {"latency": c["level"] + 8 / c["threads"], "day_type": "holiday", "users": 250})
    Path("candidates.csv").write_text("level,threads\n2,2\n5,4\n")
    assert ["latency" in output for output in run_commands("predict.md")] == [True] * 3

    adaptor.run(write_study(tables | {"name": "queued", "limits": {"events": 1}}), lambda c: {"latency": 1.0})
    in_process("queue", "study.toml", *(f"--add=level={level},threads=9" for level in range(1, 25)))
    run_commands("steering.md", but=["--accept"])  # There is no plan to accept.
    assert len(re.findall(r'"threads": ?9', in_process("queue", "study.toml", "--json"))) == 22


def test_the_iris_example_runs_as_written():
    shutil.copytree(ROOT / "examples/iris", "examples/iris")
    _, one, several = run_commands("iris.md")
    assert one.split()[:8] == blocks("predict.md", "text")[0].split()[:8]
    assert len(several.splitlines()) == len(Path("examples/iris/candidates.csv").read_text().splitlines())


def test_every_shell_line_parses():
    lines = [words for page in PAGES for words in commands(page)]
    assert len(lines) > 30
    for name, *arguments in lines:
        ADAPTOR.commands[name].make_context(name, arguments.copy())
        assert all((ROOT / word).exists() for word in arguments if word.startswith("examples/"))


@pytest.mark.parametrize("page", PAGES)
def test_commands_flags_and_files_that_a_page_names_exist(page):
    for span in re.findall(r"`adaptor\s([^`]+)`", FENCE.sub("", text(page))):
        name, *words = span.split()
        command, words = (ADAPTOR, [name]) if name.startswith("-") else (ADAPTOR.commands[name], words)
        flags = {flag for option in command.params for flag in option.opts}
        assert {word for word in words if word.startswith("-")} <= flags, span
    for script, rest in re.findall(r"\b((?:benchmarks|tests|examples)/[\w/-]+\.\w+)([^`#\n]*)", text(page)):
        source = (ROOT / script).read_text("utf-8")
        if script.startswith("benchmarks/"):
            assert [flag for flag in re.findall(r"--[\w-]+", rest) if f'"{flag}"' not in source] == []
    for target in re.findall(r"(?m)(?:^|`)make ([\w-]+)(?:`| +[#&A-Z]|$)", text(page)):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text("utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if page != "study.md" and blocks(page, "toml")])
def test_toml_blocks_load(page, monkeypatch):
    for name in re.findall(r"\$\{(\w+)\}", text(page)):
        monkeypatch.setenv(name, "http://127.0.0.1:9" if name.endswith("URL") else "secret")
    target = {}
    for tables in map(tomllib.loads, blocks(page, "toml")):
        if "target" in tables:  # One without a type adds to the page's last.
            tables["target"] = target = tables["target"] if "type" in tables["target"] else target | tables["target"]
        loaded = write_study(SMALLEST | tables)
        if loaded.target:
            loaded.target_settings(reference.TARGETS[loaded.target.type][0])


def test_the_reference_s_own_blocks_load():
    parameters, situation = map(tomllib.loads, blocks("study.md", "toml"))
    assert study(parameters=parameters, situation=situation).baseline.keys() == parameters.keys()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", text(page))):
        file, _, anchor = link.partition("#")
        path = PAGES[page].parent / (file or page)
        assert path.exists(), link
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", FENCE.sub("", path.read_text("utf-8")))
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], link


def test_the_readme_lists_every_page():
    assert {*re.findall(r"\(docs/([\w-]+\.md)", text("README.md")), "README.md", "CONTRIBUTING.md"} == set(PAGES)


# Two need a simulation: test_compose.py runs the compose example, and test_rush_hour.py checks rush-hour.toml.
# test_prometheus_example.py checks the example that needs a Prometheus.
@pytest.mark.parametrize(
    "example", sorted({path.parent.name for path in ROOT.glob("examples/*/*.toml")} - {"compose", "prometheus"})
)
def test_example_passes_check(example):
    assert "is valid" in in_process("check", ROOT / "examples" / example / "study.toml")


@pytest.mark.parametrize("script", sorted(path.name for path in ROOT.glob("benchmarks/*.py")))
def test_benchmark_imports(script, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    with patch.dict(os.environ):  # Some set BLAS's threads.
        names = runpy.run_path(str(ROOT / "benchmarks" / script))
    assert ("main" in names) == ("__main__" in (ROOT / "benchmarks" / script).read_text("utf-8"))
