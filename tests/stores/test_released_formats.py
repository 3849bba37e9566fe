"""What a released version stored must open, whole, in this one. Never change a file under released/format-N."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import get_args

import pytest
from elasticsearch import helpers

import adaptor
from adaptor.loop.analyze.progress import Progress
from adaptor.loop.knowledge.journal import Entry
from adaptor.stores import open_store
from adaptor.stores.base import FORMAT
from adaptor.study.sections import Limits
from stored_formats import contents, grouped_system, load
from systems import audit, in_process, journal, toml

ROOT = Path(__file__).parents[2]
FORMATS = range(1, FORMAT + 1)


def unpack(number):
    shutil.copytree(ROOT / "tests" / "released" / f"format-{number}", Path(), dirs_exist_ok=True)


@pytest.fixture(params=[(number, kind) for number in FORMATS for kind in ("sqlite", "elasticsearch")], ids=str)
def released(request):
    number, kind = request.param
    unpack(number)
    if kind == "elasticsearch":
        client, table = request.getfixturevalue("client"), request.getfixturevalue("elastic")
        for name, stored in json.loads(Path("elasticsearch.json").read_text()).items():
            client.indices.create(index=(index := f"{table['prefix']}-{name}"), mappings=stored["mappings"])
            documents = stored["documents"].items()
            helpers.bulk(client, ({"_index": index, "_id": key, "_source": source} for key, source in documents))
        for file in Path().glob("*.toml"):
            file.write_text(file.read_text().replace('{path = "adaptor.db"}', toml(table)))
        Path("adaptor.db").unlink()


def test_store_opens_whole_and_its_studies_go_on(released):
    expected = json.loads(Path("contents.json").read_text())
    with closing(open_store(load("service"), create=False)) as store:
        assert store.studies() == sorted(expected)
        assert {name: contents(store, name) for name in expected} == expected
        assert Progress.model_validate_json(store.progress("service")).trials
    for name in expected:
        assert audit(load(name)).mismatch is None
        assert len(in_process("export", f"{name}.toml").splitlines()) == 1 + expected[name]["events"][0]
    in_process("report", "service.toml")
    assert "out of memory" in Path("report.html").read_text(encoding="utf-8")

    assert adaptor.run(load("sweep"), lambda _: pytest.fail("it had its verdict")).best == expected["sweep"]["best"]
    study = load("service")
    study = study.model_copy(update={"limits": study.limits.model_copy(update={"events": 120})})
    result = adaptor.run(study, lambda each: {"ms": 20 * each["ttl"], "error": False, "load": 50})
    resumed = result.trials[len(expected["service"]["trials"]) - 1]
    assert (resumed.configuration, resumed.status) == ({"ttl": 0.25, "policy": "größe"}, "completed")
    assert audit(study).mismatch is None


@pytest.mark.parametrize("number", FORMATS[1:])
def test_search_by_events_goes_on_within_its_events(number):
    unpack(number)
    study = load("grouped")
    before = journal(study)
    assert any(entry.get("member") for entry in before)
    assert "search_ended" not in {entry["kind"] for entry in before}

    result = adaptor.run(study.model_copy(update={"limits": Limits()}), grouped_system())

    (ended,) = (entry for entry in journal(study) if entry["kind"] == "search_ended")
    assert before[-1]["at"]["position"] < ended["at"]["position"] <= study.search.events
    assert result.promoted
    assert audit(study).mismatch is None


def test_present_format_has_every_kind_of_entry():
    """A new kind of entry is a new format, since an older version could not read it."""
    unpack(FORMAT)
    stored = {entry["kind"] for file in Path().glob("*.toml") for entry in journal(load(file.stem))}
    assert stored == {kind.model_fields["kind"].default for kind in get_args(Entry)}


@pytest.mark.parametrize("command", ["run", "status", "pause", "export", "report", "check"])
def test_newer_file_is_refused_untouched(command):
    unpack(FORMAT)
    with closing(sqlite3.connect("adaptor.db")) as database:
        database.execute(f"PRAGMA user_version = {FORMAT + 1}")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    with pytest.raises(adaptor.InputError, match=f"has format {FORMAT + 1}.*Upgrade adaptor"):
        in_process(command, "replayed.toml")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("number", FORMATS)
def test_published_protocol_vectors_keep_the_released_ones(number):
    """The tests of the protocol and of the client run on the published ones."""
    unpack(number)
    released, published = (
        json.loads((folder / "protocol-vectors.json").read_text(encoding="utf-8")) for folder in (Path(), ROOT / "docs")
    )
    assert all(each in published[key] for key in ("draws", "choices") for each in released[key])
    assert all(published["records"][name] == record for name, record in released["records"].items())
    assert (released["study"], released["default"]) == (published["study"], published["default"])


@pytest.mark.parametrize("released", [(1, "elasticsearch")], indirect=True, ids=str)
def test_older_journal_index_is_marked_by_a_claim_and_not_by_a_read(released, client, prefix):
    def journal_format():
        index = f"{prefix}-journal"
        return client.indices.get_mapping(index=index)[index]["mappings"]["_meta"]["adaptor_format"]

    for create in (False, True):
        with closing(open_store(load("service"), create)) as store:
            before = contents(store, "service")
            assert not store.is_claimed("service")
        assert journal_format() == 1

    with closing(open_store(load("service"))) as store, store.claim("service"):
        assert journal_format() == FORMAT
        assert contents(store, "service") == before
