"""Events a second of a p99 study and of a ratio study, as a ratio to a mean study on the same events.

It times what a run does with each batch that a stream delivers: the loop, from raw JSON to decisions, and the write to
SQLite. The loop alone is shown too. A source would add the same time to each study.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from contextlib import closing

import numpy as np
from calibration_rig import study
from pydantic_core import to_json

from adaptor.core.events import Events
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.machine import Loop
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint

TARGET = 0.8
TRIALS = 12
STUDIES = {
    "mean": {},
    "p99": {"objective": {"metric": "y", "statistic": "p99"}},
    "ratio": {"objective": {"formula": "sum(y) / sum(size)"}},
    "p99, and a relative guardrail on the p50": {
        "objective": {"metric": "y", "statistic": "p99"},
        "guardrails": [{"metric": "y", "statistic": "p50", "worse_by": 0.1}],
    },
}


def events_a_second(tables, bodies, batch):
    """Of the run and of its loop, in a study with the default sizes whose candidates all equal the baseline."""
    with tempfile.TemporaryDirectory() as folder:
        tuned = study(0, TRIALS, store={"type": "sqlite", "path": f"{folder}/adaptor.db"}, **tables)
        with closing(open_store(tuned)) as store, store.claim(tuned.name):
            return _run(tuned, store, bodies, batch)


def _run(tuned, store, bodies, batch):
    loop, draws, seconds, stored = Loop(Analyzer()), np.random.default_rng(1), np.zeros(2), 0
    loop.open_round(tuned, [], [], [], 0)
    loop.start(tuned.limits, False, 0)
    while loop.running:
        if loop.wants_plan:
            loop.plan(0)
            continue
        directive, position, first = loop.directive, loop.position, loop.position % (len(bodies) - batch)
        events = Events(bodies[first : first + batch], [directive.arm_at(each).tag for each in draws.random(batch)])
        began = time.process_time()
        rejections = loop.observe(events, 0)
        observed = time.process_time()
        entries = [entry.model_dump_json() for entry in loop.drain()]
        store.append(tuned.name, Checkpoint(0, position, events, rejections, stored, entries))
        seconds += [time.process_time() - began, observed - began]
        stored += len(entries)
    return loop.position / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    values = np.random.default_rng(0).lognormal(size=(400_000, 2)).tolist()
    bodies = [to_json({"y": y, "size": size, "status": 200, "route": "/search"}) for y, size in values]
    print("| study | batch | events a second | to the mean study | the loop alone |\n|" + " --- |" * 5)
    for batch in (100, 2000):
        speeds = np.array([[events_a_second(each, bodies, batch) for each in STUDIES.values()] for _ in range(repeats)])
        ratios = np.median(speeds / speeds[:, :1], axis=0)
        for name, (speed, _), (ratio, alone) in zip(STUDIES, np.median(speeds, axis=0), ratios, strict=True):
            missed = f", below the target of {TARGET}" if name == "p99" and ratio < TARGET else ""
            print(f"| {name} | {batch:,} | {speed:,.0f} | {ratio:.2f}{missed} | {alone:.2f} |", flush=True)


if __name__ == "__main__":
    main()
