"""A worker applies `store.keep_days` to what it has archived, with no run beside it."""

from contextlib import closing

import pytest

from adaptor.stores import open_store
from systems import eventually

pytestmark = pytest.mark.usefixtures("kafka_patience")


def test_worker_deletes_old_archived_events(site):
    workers = {"topic": f"{site.name}-sample", "fraction": 0.25}
    study = site.study(target={"workers": workers}, store={"keep_days": 1e-6})
    site.spawn("worker")

    def has_deleted():
        site.producer.send(site.topics[0], b'{"y": 1}').get(30)
        with closing(open_store(study, create=False)) as store:
            return store.deleted(study.name).archived

    eventually(has_deleted)
    with closing(open_store(study, create=False)) as store:
        eventually(lambda: not list(store.archived(study.name)))
