"""Where the journal and every raw event are kept."""

from __future__ import annotations

from pathlib import Path

from adaptor.stores.base import Store
from adaptor.stores.sqlite import SqliteStore
from adaptor.study import Study

DEFAULT_PATH = Path(".adaptor") / "adaptor.db"


def open_store(study: Study, create: bool = True) -> Store:
    """Without `create` it changes nothing, and a store that does not exist yet reads as empty."""
    if study.store.type == "elasticsearch":
        from adaptor.stores.elasticsearch import ElasticsearchStore

        ca_file = study.resolve(study.store.ca_file) if study.store.ca_file else None
        return ElasticsearchStore(study.store, ca_file, create)
    path = study.resolve(study.store.path) if study.store.path else DEFAULT_PATH
    return SqliteStore(path.absolute(), create)
