import base64
import csv
import gzip
import io
import json
import subprocess
import sys
import tracemalloc
from contextlib import closing
from pathlib import Path
from uuid import uuid4

import pytest
from elasticsearch import Elasticsearch
from pyarrow import parquet
from typer.testing import CliRunner

import adaptor
from adaptor.cli import app
from adaptor.core.events import Events
from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint
from adaptor.stores.journal import read_journal
from adaptor.stores.sqlite import SqliteStore
from adaptor.traces.reader import Trace
from systems import System, study

STUDY = """name = "shop"
parameters.x = { type = "float", low = 0.0, high = 1.0, baseline = 0.9 }
objective.metric = "y"
sampling.samples = 30
promotion.samples = 30
search = { strategy = "list", configurations = [{ x = 0.2 }, { x = 0.5 }] }
"""
FORMATS = ["csv", "jsonl", "parquet"]
FORMULAS = ["=1+1", "+cmd|' /C calc'!A0", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "'=1", 'a,"b"\nc', "a\rb", " é ", "007"]


@pytest.fixture(params=["sqlite", "elasticsearch"])
def either_store(request):
    if request.param == "sqlite":
        yield ""
        return
    url, prefix = request.getfixturevalue("elasticsearch_url"), f"test-{uuid4().hex}"
    yield f'store = {{ type = "elasticsearch", url = "{url}", prefix = "{prefix}" }}\n'
    with Elasticsearch(url, request_timeout=60) as client:
        for index in client.indices.get(index=f"{prefix}-*"):
            client.indices.delete(index=index)


def cli(*arguments):
    result = CliRunner().invoke(app, list(arguments), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout_bytes.decode()


def exported():
    return list(csv.DictReader(io.StringIO(cli("export", "shop.toml"), newline="")))


def write_study(more=""):
    Path("shop.toml").write_text(STUDY + more)
    return adaptor.load("shop.toml")


def add(loaded, *bodies, tag="b0"):
    events = Events([each if isinstance(each, bytes) else json.dumps(each).encode() for each in bodies])
    events.tags = [tag] * len(events)
    with closing(open_store(loaded)) as store, store.claim("shop"):
        first, entries = store.count("shop")[0], len(store.journal("shop"))
        store.append("shop", Checkpoint(1_750_000_000.5, first, events, events.decoded.faults, entries, []))


def test_each_event_has_its_fields_and_what_produced_it():
    system = System()
    result = adaptor.run(write_study("situation.load.edges = [100]\n"), lambda c: system(c) | {"load": 250})
    rows = exported()
    assert [float(row["y"]) for row in rows] == [event["y"] for event in system.events]
    assert [float(row["x"]) for row in rows] == system.xs()
    assert [int(row["adaptor.position"]) for row in rows] == list(range(len(rows)))
    assert {(row["load"], row["adaptor.situation"]) for row in rows} == {("250", '{"load":"100 and above"}')}
    assert {name for name in rows[0] if not name.startswith("adaptor.")} == {"x", "y", "load"}
    for number, trial in enumerate(result.trials, 1):
        own = [row for row in rows if (row["adaptor.trial"], row["adaptor.arm"]) == (str(number), "candidate")]
        assert len(own) == trial.samples
        assert {(row["adaptor.phase"], float(row["x"])) for row in own} == {(trial.phase, trial.configuration["x"])}


def test_an_export_is_a_trace_in_every_format(either_store):
    loaded, system = write_study(either_store), System()
    adaptor.run(loaded, system)
    add(loaded, b"not JSON", b"\xff\x00", b"", b"[" * 300_000)
    for name in [f"events.{ending}{packed}" for ending in FORMATS for packed in ("", ".gz")]:
        cli("export", "shop.toml", "--output", name)
        rows = [row for _, row in Trace(Path(name)).rows(["x", "y"])]
        assert rows == [[x, event["y"]] for x, event in zip(system.xs(), system.events, strict=True)]
        (model,) = json.loads(cli("analyze", name, "--objective", "y", "--json"))["models"]
        assert ([effect["factors"] for effect in model["effects"]], model["defaults"]) == ([["x"]], {"x": 0.2})

        search = {"strategy": "list", "configurations": [{"x": 0.5}, {"x": 0.2}]}
        sizes = {"sampling": {"samples": 10}, "promotion": {"samples": 20}, "search": search}
        replayed = adaptor.run(study(name=f"replay {name}", target={"type": "replay", "path": name}, **sizes))
        assert (replayed.promoted, replayed.configuration) == (True, {"x": 0.2})

        learner = study(name=f"learner {name}", knowledge={"traces": [name]}, **sizes)
        adaptor.run(learner, System())
        with closing(open_store(learner)) as store:
            cells = read_journal(store, learner.name).round.knowledge
        assert {cell.configuration["x"]: cell.summary.count for cell in cells} == {
            x: system.xs().count(x) for x in (0.2, 0.5, 0.9)
        }


@pytest.mark.parametrize("ending", FORMATS)
def test_text_stays_text_and_comes_back_unchanged(ending):
    add(write_study(), *({"y": -1.5, "=note": text} for text in FORMULAS))
    cli("export", "shop.toml", "-o", f"out.{ending}")
    assert [row for _, row in Trace(Path(f"out.{ending}")).rows(["y", "=note"], as_text=["=note"])] == [
        [-1.5, text] for text in FORMULAS
    ]
    if ending == "csv":
        with Path("out.csv").open(newline="", encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file) for cell in row]
        assert {cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))} == {"-1.5"}


def test_nested_late_and_varying_fields_are_all_there():
    loaded = write_study()
    add(loaded, *[{"y": 1, "code": 200, "big": 1}] * 10_001)
    add(loaded, {"y": 2.5, "code": "timeout", "big": 2**70, "a": {"b": {"c": True}, "d": {}}, "hops": [1, {"z": "é"}]})
    last = {"y": 2.5, "code": "timeout", "a.b.c": True, "a.d": "{}", "hops": '[1,{"z":"é"}]'}
    cli("export", "shop.toml", "-o", "out.parquet")
    rows = parquet.read_table("out.parquet").to_pylist()
    assert rows[-1].items() >= (last | {"big": str(2**70)}).items()
    assert rows[0].items() >= {"y": 1.0, "code": "200", "a.b.c": None}.items()
    cli("export", "shop.toml", "-o", "out.JSONL.gz")
    lines = gzip.decompress(Path("out.JSONL.gz").read_bytes()).splitlines()
    assert json.loads(lines[-1]).items() >= (last | {"big": 2**70}).items()
    assert exported()[-1].items() >= (last | {"y": "2.5", "a.b.c": "true"}).items()


def test_nothing_is_lost_where_names_meet():
    loaded = write_study()
    adaptor.run(loaded, System())
    add(loaded, {"a": {"b": 1}, "a.b": 2, "x": "mine", "adaptor": {"arm": "left"}, "adaptor.rejection": "no!", " y": 3})
    row = exported()[-1]
    assert (row["x"], row["adaptor.arm"], row["adaptor.rejection"], row["a.b"]) == ("0.9", "baseline", "", "2")
    own = [row[f"adaptor.event.{name}"] for name in ("x", "adaptor.arm", "adaptor.rejection")]
    assert own == ["mine", "left", "no!"]
    assert json.loads(row["adaptor.other"]) == [["a.b", 1], [" y", 3]]


def test_bodies_that_are_no_events_and_tags_that_are_unknown():
    loaded = write_study()
    adaptor.run(loaded, System())
    add(loaded, b"[1, 2]", b"\xff{", {"y": 4}, tag="?other")
    text, binary, stranger = exported()[-3:]
    assert (text["adaptor.raw"], text["adaptor.rejection"]) == ("[1, 2]", "it is not a JSON object")
    assert base64.b64decode(binary["adaptor.raw_base64"]) == b"\xff{"
    assert [stranger[name] for name in ("y", "x", "adaptor.arm", "adaptor.tag")] == ["4", "", "", "?other"]
    assert stranger["adaptor.time"] == "2025-06-15T15:06:40.500000Z"


def test_keys_without_end_share_one_column():
    loaded = write_study()
    add(loaded, *({"users": {f"u{number}": number}} for number in range(700)), *[{"late": 1}] * 2, {"y": 1})
    rows = exported()
    assert len(rows[0]) < 520
    assert (rows[-2]["late"], rows[-1]["y"]) == ("1", "1")
    for number, row in enumerate(rows[:700]):
        name = f"users.u{number}"
        assert int(row.get(name) or dict(json.loads(row["adaptor.other"]))[name]) == number


def test_archived_events_are_there_once(either_store):
    loaded = write_study(either_store)
    before = adaptor.run(loaded, System()).events.accepted
    with closing(open_store(loaded)) as store, store.claim("shop"):
        knowledge = read_journal(store, "shop")
        bodies = [b'{"y": 0}', b'{"y": 1}', b'{"y": 2}', b'{"y": "slow"}']
        wire = [f"{knowledge.identity}.t1.s0.candidate"] * 4
        wire[2] = "t1.s0.candidate"
        archived = Events(bodies, wire, [f"trips:0:{offset}" for offset in range(4)])
        store.archive("shop", 1_750_000_000.0, archived)
        sample = Events(bodies[1:2], ["t1.s0.candidate"], ["trips:0:1"])
        store.append("shop", Checkpoint(1_750_000_001.0, before, sample, [None], knowledge.entries, []))
    rows = sorted(exported()[before:], key=lambda row: row["adaptor.origin"])
    assert [[row[name] for name in ("y", "x", "adaptor.position", "adaptor.rejection")] for row in rows] == [
        ["0", "0.2", "", ""],
        ["1", "0.2", str(before), ""],
        ["2", "", "", ""],
        ["slow", "0.2", "", "y is not a number"],
    ]


def test_a_running_study_is_exported_as_it_stood(monkeypatch):
    loaded, system, seen = write_study(), System(), []

    def exporting(configuration):
        if len(system.events) == 100:
            seen.extend(exported())
        return system(configuration)

    adaptor.run(loaded, exporting)
    assert 0 < len(seen) <= 100
    assert seen == exported()[: len(seen)]

    read = SqliteStore.events

    def growing(store, name):
        add(loaded, {"y": "a new type", "new": 1})
        return read(store, name)

    monkeypatch.setattr(SqliteStore, "events", growing)
    cli("export", "shop.toml", "-o", "out.parquet")
    assert parquet.read_table("out.parquet")["y"].to_pylist() == [event["y"] for event in system.events]


def test_memory_does_not_grow_with_the_events(monkeypatch):
    monkeypatch.setattr("adaptor.stores.sqlite.PAGE", 200)
    loaded, peaks = write_study(), []
    for events in (1000, 9000):
        add(loaded, *({"y": number, "note": f"{number:>200}"} for number in range(events)))
        cli("export", "shop.toml", "-o", "out.csv")
        tracemalloc.start()
        cli("export", "shop.toml", "-o", "out.csv")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_a_closed_pipe_is_no_error():
    add(write_study(), *[{"y": 1, "note": "n" * 100}] * 5000)
    arguments = [sys.executable, "-m", "adaptor", "export", "shop.toml"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline().startswith(b"adaptor.position,")
        process.stdout.close()
        assert (process.stderr.read(), process.wait(60)) == (b"", 0)


@pytest.mark.parametrize("ending", FORMATS)
def test_a_failure_leaves_the_old_file(ending, monkeypatch):
    add(write_study(), {"y": 1})
    Path(f"out.{ending}").write_text("old")
    read, passes = SqliteStore.events, []

    def failing(store, name):
        passes.append(name)
        if len(passes) == 2:
            raise UnavailableError("The store is away.")
        return read(store, name)

    monkeypatch.setattr(SqliteStore, "events", failing)
    with pytest.raises(AdaptorError, match="The store is away"):
        cli("export", "shop.toml", "-o", f"out.{ending}")
    assert Path(f"out.{ending}").read_text() == "old"
    assert {path.name for path in Path().iterdir()} == {".adaptor", "shop.toml", f"out.{ending}"}


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ("store.csv", "it is the store"),
        ("link.csv", "it is the study file"),
        ("known.csv", "it is its knowledge"),
        ("replayed.csv", "the trace that it replays"),
        ("out.txt", "Cannot tell the format"),
        ("folder.csv", "not a regular file"),
        ("nowhere/out.csv", "there is no folder nowhere"),
    ],
)
def test_a_wrong_output_is_refused(output, message):
    tables = 'store.path = "store.csv"\nknowledge.traces = ["known.csv"]\n'
    add(write_study(tables + 'target = { type = "replay", path = "replayed.csv" }\n'), {"y": 1})
    Path("link.csv").symlink_to("shop.toml")
    Path("folder.csv").mkdir()
    Path("known.csv").touch()
    Path("replayed.csv").touch()
    with pytest.raises(InputError, match=message):
        cli("export", "shop.toml", "-o", output)
    assert len(exported()) == 1


def test_a_study_that_has_not_run_says_so():
    write_study()
    with pytest.raises(InputError, match="has not run in this store"):
        cli("export", "shop.toml", "-o", "out.csv")
    assert [path.name for path in Path().iterdir()] == ["shop.toml"]
