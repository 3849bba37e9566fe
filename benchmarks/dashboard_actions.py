"""The time from an action on the dashboard's API to its entry in the store's journal, beside a bare `store.send`.

python benchmarks/dashboard_actions.py    # after make services
"""

from __future__ import annotations

import multiprocessing
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median

import httpx
import numpy as np
from dashboard_rig import dashboard, measure, write_study

import adaptor
from adaptor.stores import open_store

ELASTICSEARCH = "http://127.0.0.1:19200"
ACTIONS = 20


def tune(file):
    random = np.random.default_rng(0)

    def system(configuration):
        time.sleep(0.001)
        latency, stale = measure(configuration, 1, random)
        return {"latency": float(latency[0]), "stale": bool(stale[0])}

    adaptor.run(adaptor.load(file), system)


def delays(store, send):
    """For each action, the seconds until a reader sees it in the journal, and until `send` has returned."""
    random, found = np.random.default_rng(0), []

    def timed(document):
        send(document)
        return time.perf_counter()

    with ThreadPoolExecutor(1) as pool:
        for action in ("pause", "resume") * (ACTIONS // 2):
            time.sleep(random.uniform(0.1, 0.5))
            known, began = len(store.journal("cache")), time.perf_counter()
            answer = pool.submit(timed, f'{{"action": "{action}"}}')
            while not any('"kind":"acted"' in entry for entry in store.journal("cache", known)):
                assert time.perf_counter() - began < 30
                time.sleep(0.01)
            found.append((time.perf_counter() - began, answer.result() - began))
    return zip(*found, strict=True)


def measure_store(name, table):
    with tempfile.TemporaryDirectory() as folder:
        study = adaptor.load(file := write_study(folder, 100_000, 10_000_000, table))
        run = multiprocessing.get_context("spawn").Process(target=tune, args=(file,))

        def bare(document):
            with closing(open_store(study)) as own:
                own.send("cache", document)

        with closing(open_store(study)) as store, dashboard(file) as address, httpx.Client(trust_env=False) as web:
            headers = {"Content-Type": "application/json"}
            run.start()
            try:
                while not web.get(f"{address}api/status", timeout=30).json().get("events"):
                    assert run.is_alive()
                    time.sleep(0.2)
                baseline, _ = delays(store, bare)
                journalled, answered = delays(
                    store,
                    lambda body: web.post(f"{address}api/actions", content=body, headers=headers).raise_for_status(),
                )
            finally:
                run.terminate()
                run.join()
    told = (f"{median(each):.2f} s (worst {max(each):.2f})" for each in (journalled, answered, baseline))
    ratio = median(journalled) / median(baseline)
    print("{}: in the journal {}, answered {}; bare send {}; ratio {:.1f}".format(name, *told, ratio))


def main():
    measure_store("SQLite", 'path = "adaptor.db"')
    prefix = f"dashboard-{uuid.uuid4().hex[:8]}"
    try:
        measure_store("Elasticsearch", f'type = "elasticsearch"\nurl = "{ELASTICSEARCH}"\nprefix = "{prefix}"')
    finally:
        with httpx.Client(base_url=ELASTICSEARCH, trust_env=False) as server:
            for index in server.get(f"/{prefix}-*/_alias").json():
                server.delete(f"/{index}")


if __name__ == "__main__":
    main()
