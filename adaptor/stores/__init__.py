"""Stores, which keep each study's journal and raw events. `base.Store` is the interface."""

from __future__ import annotations

from adaptor.stores.base import Store
from adaptor.stores.sqlite import DEFAULT_PATH as DEFAULT_PATH
from adaptor.study import Study
from adaptor.study.store import STORES


def open_store(study: Study, create: bool = True) -> Store:
    """Opens the store that the study's [store] table names. The caller closes it.

    With `create` false, opening changes nothing, and a store that does not exist yet reads as empty.
    """
    store_class: type[Store] = STORES.load(study.store.type, "store.type")
    return store_class(study, create)
