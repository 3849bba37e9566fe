"""Writes the stores that stand for the present format, into format-N beside this file. Run it once for each format.

    make services && PYTHONPATH=tests .venv/bin/python tests/released/make_store.py

Its studies have every kind of journal entry between them. The last run of `service` is cut off in a trial, and
`grouped` is stopped in the middle of a search by events.
"""

import json
import os
import random
import shutil
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from elasticsearch import Elasticsearch, helpers

import adaptor
from adaptor.core.events import Events
from adaptor.loop.knowledge.actions import parse_action
from adaptor.runtime import action_inbox
from adaptor.runtime.control import act
from adaptor.stores import open_store
from adaptor.stores.base import FORMAT, Checkpoint
from adaptor.stores.journal import read_entries, read_journal, restored_loop
from adaptor.study.sections import Limits
from stored_formats import contents, grouped_system, load
from systems import study, toml

HERE = Path(__file__).parent
URL = "http://127.0.0.1:19200"
NUMBER = {"type": "int", "low": 0, "high": 9, "baseline": 9}
ONCE = {"sampling": {"samples": 1}, "promotion": {"enabled": False}, "objective": {"metric": "ms"}}
TABLES = {
    "service": {
        "watch": True,
        "parameters": {
            "ttl": {"type": "float", "low": 0.1, "high": 1.0, "baseline": 0.9, "log": True},
            "policy": {"type": "choice", "values": ["lru", "größe"], "baseline": "lru"},
        },
        "objective": {"metric": "ms", "transform": "log"},
        "guardrails": [{"metric": "error", "limit": 0.3}],
        "situation": {"load": {"edges": [10]}},
        "search": {"strategy": "list", "configurations": [{"ttl": ttl} for ttl in (0.1, 0.2, 0.3)]},
        "sampling": {"samples": 20, "warmup": 1},
        "rollout": {"steps": [0.3, 0.5]},
        "promotion": {"approval": True},
    },
    "sweep": {
        "parameters": {"a": NUMBER, "b": NUMBER},
        "search": {"strategy": "grasp", "budget": 20, "plan": "auto", "warn_after": 0.5},
        **ONCE,
        "sampling": {"samples": 1, "min_seconds": 1e-6},
    },
    "replayed": {
        "parameters": {"a": NUMBER, "b": NUMBER},
        "search": {"strategy": "grid", "budget": 3},
        **ONCE,
        "sampling": {"samples": 3},
        "target": {"type": "replay", "study": "sweep"},
    },
    "grouped": {
        "parameters": {"a": NUMBER, "b": NUMBER},
        "objective": {"metric": "ms"},
        "guardrails": [{"metric": "error", "limit": 0.3}],
        "search": {"events": 400},
        "rollout": {"steps": [0.5]},
        "limits": {"events": 250},
    },
}


def run_service(store):
    noise, state = random.Random(0), {"calls": 0, "load": 5, "broken": False}

    def measure(configuration):
        state["calls"] += 1
        if configuration["ttl"] == 0.2:
            raise RuntimeError("out of memory")
        error = configuration["ttl"] == 0.1 or (state["broken"] and configuration["ttl"] == 0.3)
        ms = round(configuration["ttl"] * noise.lognormvariate(3, 0.1), 3) if state["calls"] % 50 else "n/a"
        return {"ms": ms, "error": error, "load": state["load"], "user": f"é{state['calls']}"}

    # The stored traceback should not name the folder that this file happens to be in.
    measure.__code__ = measure.__code__.replace(co_filename="service.py")

    def run(events):
        adaptor.run(load("service").model_copy(update={"limits": Limits(events=events)}), measure)

    def ask(**action):
        act(store, "service", parse_action(json.dumps(action)), 0, load("service"))

    run(300)
    ask(action="pause")
    ask(action="resume")
    ask(action="approve", trial=4)
    state["broken"] = True
    run(60)
    state.update(broken=False, load=50)
    run(330)
    ask(action="approve", trial=read_journal(store, "service").current_search.awaiting.trial)
    ask(action="propose", configuration={"ttl": 0.25, "policy": "größe"})
    run(15)
    with store.claim("service"):
        loop = restored_loop(store, "service", list(read_entries(store, "service")))
        loop.start(load("service").limits, True, loop.state.stamp.time)
        loop.hold("Kafka does not answer.", loop.state.stamp.time)
        loop.sent("Kafka does not answer.", loop.state.stamp.time)
        loop.sent(None, loop.state.stamp.time)
        loop.hold(None, loop.state.stamp.time)
        loop.note("Kafka deleted up to 2 events.")
        odd = Events([b"\xff\x00", b'{"ms": NaN}'], ["", "?other"], ["trips:0:7", "trips:1:3"])
        entries, first = [entry.model_dump_json() for entry in loop.drain()], loop.position
        rejections, cursor = loop.observe(odd, 0), {"trips:0": 8, "trips:1": 4}
        place = loop.state.entries - len(entries)
        store.append("service", Checkpoint(loop.state.stamp.time, first, odd, rejections, place, entries, cursor))
    store.archive("service", loop.state.stamp.time, odd)


def copy(source, target, name):
    knowledge, (page,) = read_journal(source, name), source.events(name)
    rest = source.cursor(name), knowledge.sources, source.progress(name)
    with target.claim(name):
        target.append(name, Checkpoint(page.times[-1], 0, page.events, page.rejections, 0, source.journal(name), *rest))
    for action in source.actions(name):
        target.send(name, action)
    for archived in source.archived(name):
        target.archive(name, archived.times[0], archived.events)


def documents_of(source):
    prefix, indices = f"fixture-{uuid4().hex}", {}
    with closing(open_store(study(store={"type": "elasticsearch", "url": URL, "prefix": prefix}))) as target:
        for name in TABLES:
            copy(source, target, name)
    with Elasticsearch(URL) as client:
        client.indices.refresh(index=f"{prefix}-*")
        for index, found in sorted(client.indices.get(index=f"{prefix}-*").items()):
            documents = {hit["_id"]: hit["_source"] for hit in helpers.scan(client, index=index)}
            indices[index.removeprefix(f"{prefix}-")] = {"mappings": found["mappings"], "documents": documents}
            client.indices.delete(index=index)
    return indices


def main():
    folder = HERE.absolute() / f"format-{FORMAT}"
    if folder.exists():
        sys.exit(f"{folder} exists. A released format's files never change.")
    action_inbox.LOOK_SECONDS = 0
    with TemporaryDirectory() as scratch:
        os.chdir(scratch)
        for name, tables in TABLES.items():
            lines = (f"{key} = {toml(value)}\n" for key, value in {"name": name, **tables}.items())
            Path(f"{name}.toml").write_text("".join(lines) + 'store = {path = "adaptor.db"}\n')
        with closing(open_store(load("service"))) as store:
            run_service(store)
            adaptor.run(load("sweep"), lambda each: {"ms": 1 + abs(each["a"] - 3) + abs(each["b"] - 4)})
            adaptor.run(load("replayed"))
            adaptor.run(load("grouped"), grouped_system())
            Path("contents.json").write_text(json.dumps({name: contents(store, name) for name in TABLES}, indent=1))
            Path("elasticsearch.json").write_text(json.dumps(documents_of(store), separators=(",", ":")))
        shutil.copytree(scratch, folder, ignore=shutil.ignore_patterns("*.lock"))
    shutil.copy(HERE.parents[1] / "docs" / "protocol-vectors.json", folder)


if __name__ == "__main__":
    main()
