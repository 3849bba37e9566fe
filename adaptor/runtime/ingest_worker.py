"""`adaptor worker`: a Kafka consumer that stores every event of its partitions, and forwards a sample to the loop."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing

from adaptor.errors import InputError, UnavailableError
from adaptor.runtime.retention import Retention
from adaptor.runtime.signals import deferred_signals
from adaptor.stores import open_store
from adaptor.stores.base import Store
from adaptor.study import Study
from adaptor.targets.kafka.group_consumer import GroupConsumer
from adaptor.targets.kafka.settings import settings_of


def work(study: Study, say: Callable[[str], None]) -> None:
    """Runs until it receives a signal. `say` is called with each message for the user."""
    if study.store.type == "memory":
        raise InputError('store.type: a worker would lose its events with "memory". Choose a store that lasts.')
    study = study.with_target(dict(study.measure), "measure") if study.measure else study
    settings = settings_of(study) if study.target and study.target.type == "kafka" else None
    if settings is None or settings.workers is None:
        raise InputError(
            'A worker needs a Kafka target with a table [target.workers], such as topic = "sample" and fraction = 0.1.'
        )
    stored = passed = 0
    consumer, has_joined = GroupConsumer(settings, settings.workers, say), False
    with closing(open_store(study)) as store, deferred_signals() as signals:
        retention = Retention(study, store, say)
        while not signals:
            try:
                with closing(consumer):
                    if not has_joined:
                        consumer.begin(lambda: _has_archived(store, study.name))
                    consumer.join()
                    has_joined = True
                    say(f"Working in the group {settings.workers.group_id}.")
                    while not signals:
                        if len(events := consumer.read()):
                            store.archive(study.name, time.time(), events)
                        passed += consumer.publish_sample()
                        stored += len(events)
                        retention.step()
            except UnavailableError as error:
                if not has_joined:
                    raise
                say(f"{error} Trying again.")
                time.sleep(1)
        say(f"Stored {stored:,} events, and passed on {passed:,}.")


def _has_archived(store: Store, name: str) -> bool:
    return store.deleted(name).archived > 0 or any(len(page.events) for page in store.archived(name))
