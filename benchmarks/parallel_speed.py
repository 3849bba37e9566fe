"""40 jobs that each sleep a second, on 8 workers: the time of the whole run, over the ideal 5 s.

python benchmarks/parallel_speed.py     # needs the extra 'dask'; exits with 1 above the target
"""

import logging
import statistics
import sys
import tempfile
import time
from contextlib import chdir

from distributed import LocalCluster

import adaptor
from adaptor import run

JOBS, WORKERS, SECONDS, REPEATS = 40, 8, 1.0, 3
TARGET = 1.3


def sleep(configuration):
    time.sleep(SECONDS)
    return {"seconds": SECONDS}


def ratio(kind, parallel):
    """The start and the end of the worker processes are part of it; those of the cluster are not."""
    study = adaptor.Study.model_validate(
        {
            "name": "sleep",
            "parameters": {"job": {"type": "int", "low": 0, "high": JOBS, "baseline": 0}},
            "objective": {"metric": "seconds"},
            "search": {"strategy": "list", "configurations": [{"job": job + 1} for job in range(JOBS)]},
            "sampling": {"samples": 1},
            "rollout": {"steps": [1.0]},
            "promotion": {"enabled": False},
            "target": {"type": "command", "run": ["sleep", str(SECONDS)]} if kind == "command" else None,
            "parallel": parallel,
        }
    )
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        began = time.perf_counter()
        result = run(study, sleep if kind == "function" else None)
        seconds = time.perf_counter() - began
    assert [trial.status for trial in result.trials] == ["completed"] * JOBS
    return seconds / (JOBS * SECONDS / WORKERS), [trial.mean - SECONDS for trial in result.trials]


def report(place, parallel):
    worst = 0.0
    for kind in ("command", "function"):
        ratios, excesses = zip(*(ratio(kind, parallel) for _ in range(REPEATS)), strict=True)
        excess = statistics.median(each for run_of_jobs in excesses for each in run_of_jobs)
        timing = f"; the median wall time is {1000 * excess:.1f} ms over the sleep" if kind == "command" else ""
        print(f"{place}, {kind}: median {statistics.median(ratios):.2f}, worst {max(ratios):.2f}{timing}", flush=True)
        worst = max(worst, *ratios)
    return worst


def main():
    worst = report("local", {"workers": WORKERS})
    with LocalCluster(
        n_workers=WORKERS,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    ) as cluster:
        worst = max(worst, report("Dask", {"dask": cluster.scheduler_address}))
    return worst > TARGET


if __name__ == "__main__":
    sys.exit(main())
