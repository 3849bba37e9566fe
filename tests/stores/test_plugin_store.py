"""A store that another package adds through the entry-point group adaptor.stores."""

import sys

import pytest

import adaptor
from adaptor.stores import open_store
from adaptor.stores.base import Store
from systems import audit, listing, study

PACKAGE = """
from collections import defaultdict
from contextlib import nullcontext

from adaptor.stores.base import EventPage, Store
from adaptor.study.base import Section

BUCKETS = defaultdict(lambda: defaultdict(list))


class Settings(Section):
    bucket: str
    token: str


class MemoryStore(Store):
    def __init__(self, study, create):
        self.settings = study.store.validated(Settings)
        self.checkpoints = BUCKETS[self.settings.bucket]

    def claim(self, study): return nullcontext()
    def is_claimed(self, study): return False
    def append(self, study, checkpoint): self.checkpoints[study].append(checkpoint)
    def journal(self, study, start=0): return [entry for c in self.checkpoints[study] for entry in c.entries][start:]
    def cursor(self, study): return {}
    def progress(self, study): return ""
    def send(self, study, action): raise NotImplementedError
    def actions(self, study, start=0): return []
    def archive(self, study, time, events): raise NotImplementedError
    def archived(self, study): return iter(())
    def studies(self): return sorted(self.checkpoints)
    def close(self): pass

    def events(self, study, start=0):
        for c in self.checkpoints[study]:
            skip = max(start - c.first_event, 0)
            if size := len(c.rejections[skip:]):
                columns = c.events.bodies[skip:], c.events.tags[skip:], c.events.origins[skip:]
                yield EventPage(type(c.events)(*columns), [c.time] * size, c.rejections[skip:])

    def count(self, study, start=0):
        rejections = [each for page in self.events(study, start) for each in page.rejections]
        return len(rejections), sum(each is not None for each in rejections)
"""
TABLE = {"type": "outside-name", "bucket": "b", "token": "hunter2"}


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    info = tmp_path / "site" / "outside_store-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: outside-store\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[adaptor.stores]\n"
        "outside-name = outside_store:MemoryStore\n"
        "sqlite = outside_store:MemoryStore\n"
        "broken = outside_store:Missing\n"
    )
    (info.parent / "outside_store.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(info.parent)
    yield
    sys.modules.pop("outside_store", None)


def test_study_runs_and_resumes_in_an_outside_store(tmp_path):
    tuned = listing(0.2, store=TABLE)
    result = adaptor.run(tuned, lambda configuration: {"y": configuration["x"]})

    assert adaptor.run(tuned, lambda _: pytest.fail("it had its verdict")).best == result.best
    assert audit(tuned).mismatch is None
    store = open_store(tuned, create=False)
    assert isinstance(store, Store)
    assert store.settings.token == "hunter2"
    assert store.journal("test")
    assert "hunter2" not in "".join(store.journal("test"))
    assert not list(tmp_path.rglob("*.db"))


def test_keys_survive_a_copy_and_are_not_shown():
    original = study(store=TABLE)
    assert adaptor.Study.model_validate(original.model_dump()).store == original.store
    assert study(store=original.store).store == original.store
    assert "hunter2" not in f"{original} {original!r} {original.store} {original.store!r}"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"type": "outside-nam"}, "store: unknown type 'outside-nam'. Did you mean 'outside-name'?"),
        ({"type": "broken"}, "store.type: 'broken' is installed, but outside_store:Missing cannot be loaded"),
        ({"token": ["hunter2"]}, "store.token: should be text"),
        ({"tokn": "hunter2"}, "store: unknown key 'tokn'. Did you mean 'token'?"),
    ],
)
def test_mistake_is_named_without_the_values(keys, message):
    with pytest.raises(adaptor.InputError) as raised:
        open_store(study(store=TABLE | keys))
    assert message in str(raised.value)
    assert "hunter2" not in str(raised.value)


def test_built_in_name_cannot_be_taken_over():
    store = open_store(study(store={"type": "sqlite"}), create=False)
    store.close()
    assert type(store).__name__ == "SqliteStore"
