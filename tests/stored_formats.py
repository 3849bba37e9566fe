"""What the stores of released formats hold, in a form that can be compared."""

import hashlib
import json
import random

import adaptor
from adaptor.queries.result import result_of
from adaptor.stores.journal import read_journal


def grouped_system():
    noise = random.Random(0)
    return lambda each: {"ms": round(noise.gauss(20 + each["a"], 2), 3), "error": False}


def load(name):
    return adaptor.load(f"{name}.toml")


def contents(store, name):
    knowledge, pages = read_journal(store, name), list(store.events(name))
    result = result_of(knowledge).model_dump(mode="json")
    return {
        "entries": knowledge.entries,
        "events": digest(pages),
        "rejected": [place for page in pages for place, reason in enumerate(page.rejections) if reason],
        "archived": digest(store.archived(name), order=sorted),
        "cursor": store.cursor(name),
        "actions": list(map(json.loads, store.actions(name))),
        "in force": [[each["situation"], each["configuration"], each["promoted"]] for each in result["situations"]],
        "best": result["best"],
        "rollbacks": result["rollbacks"],
        "trials": [[each[key] for key in ("configuration", "status", "samples", "mean")] for each in result["trials"]],
    }


def digest(pages, order=list):
    rows = [row for page in pages for row in zip(page.events.bodies, page.events.tags, strict=True)]
    return [len(rows), hashlib.sha256(repr(order(rows)).encode()).hexdigest()]
