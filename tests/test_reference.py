"""The study file's JSON Schema and reference page."""

import json
import re
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator

import adaptor
from adaptor.cli.init import StudyTemplate
from adaptor.study.target import ACTUATORS, SOURCES
from surface import ROOT, reference
from systems import in_process

DOCS = ROOT / "docs"
SCHEMA = json.loads((DOCS / "study.schema.json").read_text(encoding="utf-8"))
SMALLEST = """
name = "s"
objective = { metric = "seconds" }
parameters = { x = { type = "int", low = 1, high = 9, baseline = 2 } }
"""
EVERY_TABLE = """
name = "router"
seed = 1
watch = false
objective = { metric = "overhead", goal = "minimize", transform = "log" }
guardrails = [{ metric = "complaint", limit = 0.12, alpha = 0.05 }, { metric = "ms", above = 500, limit = 0.1 }]
situation = { smart_cars = { edges = [200, 500] }, region = {} }
knowledge = { traces = ["factorial.csv"], studies = ["router-sim"] }
search = { strategy = "staged", budget = 12 }
sampling = { samples = 5000, warmup = 0 }
rollout = { steps = [0.1, 0.2, 0.5] }
promotion = { enabled = true, alpha = 0.05, min_effect = 0.01, samples = 5000, approval = false }
limits = { events = 1000000 }
target = { type = "kafka", servers = "localhost:9092", topics = ["trips"], commands = "commands", protocol = "tagged" }
store = { type = "sqlite" }

[parameters]
exploration = { type = "float", low = 0.0, high = 0.3, baseline = 0.1 }
reroute_ticks = { type = "int", low = 10, high = 70, baseline = 60 }
heap_mb = { type = "choice", values = [512, 2048, 8192], baseline = 512 }
"""
KAFKA = 'type = "kafka", commands = "c"'


def flagged(tables):
    """As an editor sees them, with dates as text."""
    return [
        error.json_path
        for error in Draft202012Validator(SCHEMA).iter_errors(json.loads(json.dumps(tables, default=str)))
    ]


def with_smallest(text):
    return tomllib.loads(SMALLEST) | tomllib.loads(text)


def load(text):
    given = tomllib.loads(text)
    kept = [line for line in SMALLEST.splitlines() if line.partition(" ")[0] not in given]
    Path("study.toml").write_text("\n".join([*kept, text]))
    study = adaptor.load("study.toml")
    if study.target and study.target.type in reference.TARGETS:
        study.target_settings(reference.TARGETS[study.target.type][0])


def test_published_files_are_those_of_the_models():
    stale = [path.name for path, text in reference.files().items() if path.read_text(encoding="utf-8") != text]
    assert not stale, "Run `make docs`."


def test_schema_is_valid_and_describes_every_key_of_every_target():
    Draft202012Validator.check_schema(SCHEMA)
    for table in (SCHEMA, *SCHEMA["$defs"].values()):
        assert [key for key, field in table.get("properties", {}).items() if not field.get("description")] == []
    ours = {each.name for each in entry_points(group="adaptor.targets") if each.dist.name == "adaptor"}
    assert {*reference.TARGETS, *reference.SOURCES} == ours | set(SOURCES.built_in)
    assert set(reference.ACTUATORS) == set(ACTUATORS.built_in)


def test_every_study_in_the_repository_fits():
    files = [path for folder in ("examples", "exemplars", "benchmarks") for path in (ROOT / folder).rglob("*.toml")]
    for template in StudyTemplate:
        in_process("init", f"{template}.toml", "--template", template)
        files.append(Path(f"{template}.toml"))
    assert len(files) > len(StudyTemplate)
    assert {str(path): found for path in files if (found := flagged(tomllib.loads(path.read_text("utf-8"))))} == {}


def test_every_example_in_the_docs_fits():
    pages = [page for page in (ROOT / "README.md", *DOCS.glob("*.md")) if page.name != "study.md"]
    examples = [text for page in pages for text in re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), re.S)]
    examples += [f"[{table}]\n{text}" for table, text in reference.EXAMPLES.items()]
    for text in examples:
        tables = with_smallest(text)
        if list(tables.get("target", {})) == ["workers"]:
            tables["target"] |= tomllib.loads(EVERY_TABLE)["target"]
        assert flagged(tables) == [], text


@pytest.mark.parametrize(
    "text",
    [
        pytest.param(EVERY_TABLE, id="every table"),
        f'target = {{ {KAFKA}, servers = "a:1,b:2", topics = "t" }}',
        f'target = {{ {KAFKA}, servers = ["a:1"], topics = ["t"], tls = "${{YES}}", expiry = "${{N}}" }}',
        'target = { type = "replay", path = "t.csv", decimal = ",", where = { region = "eu" } }',
        'target = { type = "crowdnav", rush_hour = { every = 80, lasts = 30 } }',
        'target = { type = "of-another-package", anything = 1 }',
        'knowledge = { traces = ["a.csv", { path = "b.xlsx", sheet = "March" }] }',
        'operations = { metrics = 9464, webhook = "http://127.0.0.1/a@b" }',
        'operations = { metrics = "[::1]:9464", webhook = { url = "${URL}", headers = { Key = "${N}" } } }',
        'store = { path = "a.db" }',
        'store = { type = "elasticsearch", url = "${URL}" }',
        'sampling = { samples = "adaptive", adaptive = { preset = "paper", cap = "${N}0" } }',
        'parameters = { x = { type = "int", low = 1, high = "${N}", baseline = 2 } }',
        'objective = { metric = "m", goal = "${GOAL}" }',
        "search = { deadline = 2030-01-31T18:00:00 }",
        'search = { strategy = "iris", deadline = 60, guess = [{ x = 1, seconds = 2 }] }',
        'parallel = { workers = "${N}", dask = "tcp://localhost:8786" }',
    ],
)
def test_what_adaptor_takes_is_not_flagged(text, monkeypatch):
    for name, value in {"N": "8", "YES": "true", "GOAL": "maximize", "URL": "http://127.0.0.1:9"}.items():
        monkeypatch.setenv(name, value)
    load(text)
    assert flagged(with_smallest(text)) == []


@pytest.mark.parametrize(
    ("text", "where"),
    [
        ("sead = 1", "$"),
        ("search = { budgte = 3 }", "$.search"),
        ('search = { budget = "many" }', "$.search.budget"),
        ('search = { budget = "$${N}" }', "$.search.budget"),
        ('search = { deadline = "soon" }', "$.search.deadline"),
        ('objective = { metric = "m", goal = "minimise" }', "$.objective.goal"),
        ('parameters = { x = { type = "int", low = 1, high = 9 } }', "$.parameters.x"),
        ('parameters = { x = { type = "int", low = 0.5, high = 9, baseline = 2 } }', "$.parameters.x"),
        ('guardrails = { metric = "error", limit = 0.1 }', "$.guardrails"),
        ("rollout = { steps = [10, 50] }", "$.rollout.steps[0]"),
        ("sampling = { samples = 0 }", "$.sampling.samples"),
        ('knowledge = { traces = "a.csv" }', "$.knowledge.traces"),
        (f'target = {{ {KAFKA}, servers = "a:1", topic = "t" }}', "$.target"),
        ('target = { type = "command", run = "gzip -9" }', "$.target"),
        ('target = { path = "t.csv" }', "$.target"),
        ('store = { url = "http://127.0.0.1:9" }', "$.store"),
        ("operations = { metrics = 70000 }", "$.operations.metrics"),
        ('operations = { webhook = { url = "http://127.0.0.1", on = ["promotions"] } }', "$.operations.webhook"),
    ],
)
def test_what_adaptor_refuses_is_flagged(text, where):
    with pytest.raises(adaptor.InputError):
        load(text)
    assert where in flagged(with_smallest(text))


def test_links_to_and_from_the_reference_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS.glob("*.md")):
        for file, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            if "study.md" in (page.name, Path(file).name):
                headings = re.findall(r"(?m)^#+ (.*)", (page.parent / file).read_text("utf-8"))
                anchors = [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]
                assert not anchor or anchor in anchors, f"{page.name}: {file}#{anchor}"
