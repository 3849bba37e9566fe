"""A user with read rights only can use every command that reads, and leaves nothing behind."""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

import adaptor
from adaptor.errors import UnavailableError
from adaptor.stores import open_store, sqlite
from stores.batches import checkpoint, events, joined
from systems import System, X, write_study

RELEASED = Path(__file__).parents[1] / "released" / "format-1"
TABLES = {
    "name": "test",
    "parameters": {"x": X},
    "objective": {"metric": "y"},
    "sampling": {"samples": 20},
    "promotion": {"samples": 40},
    "search": {"strategy": "list", "configurations": [{"x": 0.1}, {"x": 0.5}]},
    "store": {"path": "adaptor.db"},
}
READING = "status", "audit", "export", "queue", "predict", "check", "report"
PLACES = "finished", "released", "running", "copied while running", "open folder"


@pytest.fixture
def public():
    """A folder that any user can reach, unlike the test's own."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)


def test_every_reading_command_works_and_writes_nothing(public):
    adaptor.run(write_study(TABLES), System())
    for root in (public, Path("writable")):
        for place in PLACES:
            shutil.copytree(RELEASED if place == "released" else ".", root / place, ignore=lambda *_: ["writable"])
        shutil.copy(RELEASED / "service.toml", root / "released" / "study.toml")
    (pages := public / "pages").mkdir()
    pages.chmod(0o777)
    commands = [["list", f"{place}/study.toml"] for place in PLACES] + [["audit", "running/study.toml"]]
    for place, situation in (("finished", []), ("released", ["--situation", "load=50"])):
        options = {"status": ["--json"], "predict": situation, "report": ["-o", f"{pages}/{place}.html"]}
        commands += [[command, f"{place}/study.toml", *options.get(command, [])] for command in READING]
    commands += [["pause", "finished/study.toml"], ["delete", "finished/study.toml", "--yes"]]

    with ExitStack() as stack:
        for root in (public, Path("writable")):
            store = stack.enter_context(closing(open_store(adaptor.load(root / "running" / "study.toml"))))
            stack.enter_context(store.claim("test"))
            store.append("only in the log", checkpoint(events([1])))
            # Another process must copy them, since closing a file releases this one's locks on it.
            log = [root / "running" / name for name in ("adaptor.db", "adaptor.db-wal")]
            subprocess.run(["cp", *log, root / "copied while running"], check=True)
        for path in (path for place in PLACES for path in (public / place, *(public / place).iterdir())):
            path.chmod(0o555 if path.is_dir() else 0o444)
        (public / "open folder").chmod(0o777)
        before = sorted(public.glob("*/adaptor.db*"))
        script = Path(__file__).with_name("read_only_user.py")
        done = subprocess.run(
            [sys.executable, script, public, json.dumps(commands)], cwd="writable", capture_output=True, timeout=600
        )
        assert done.returncode == 0, done.stderr.decode()
        assert sorted(public.glob("*/adaptor.db*")) == before

    *reads, pause, delete = zip(commands, *json.loads(done.stdout), strict=True)
    for command, expected, found in reads:
        assert found[0] == 0, (command, found)
        assert found == expected or command[0] == "check", command
        if command[0] == "list":
            assert ("only in the log" in found[1]) == ("running" in command[1])
    for _, _, (status, message) in (pause, delete):
        assert status != 0
        assert "may only read the store" in message


@pytest.fixture
def reader(connect, monkeypatch):
    def opened():
        with monkeypatch.context() as patch:
            patch.setattr(sqlite, "may_write", lambda _: False)
            return connect({"path": "store.db"}, create=False)

    return opened


def test_reader_sees_a_run_that_is_active(connect, reader):
    store = connect({"path": "store.db"})
    with store.claim("s"):
        reading = reader()
        store.append("s", checkpoint(events([1])))
        assert (reading.is_claimed("s"), joined(reading.events("s"))) == (True, events([1]))
    assert not reading.is_claimed("s")


def test_reader_without_locks_notices_a_writer(reader):
    tuned = write_study(TABLES | {"store": {"path": "store.db"}})
    open_store(tuned).close()
    reading = reader()
    with closing(open_store(tuned)) as store:
        store.append("s", checkpoint(events(range(2000))))
    with pytest.raises(UnavailableError, match="changed while it was being read"):
        reading.count("s")
    assert reader().count("s") == (2000, 0)
