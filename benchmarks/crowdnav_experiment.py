"""The paper's experiment on CrowdNav: does knowledge of three situations help to tune a fourth in five trials?

ADAPTOR_REFERENCE_DATA names a folder with crowdnav/eichstaedt.net.xml. Run the command again to resume.
"""

from __future__ import annotations

import argparse
import csv
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import active_children, get_context
from pathlib import Path
from typing import Any

import numpy as np
from crowdnav_studies import RANGES, Cars, Lab, Record
from filelock import FileLock, Timeout
from scipy.stats import ttest_rel

from adaptor import AdaptorError
from adaptor.core.configuration import Configuration
from adaptor.stats.designs.factorial import fractional_factorial

RECORDED: tuple[Cars, ...] = ((400, 350), (0, 350), (0, 750))
TUNED: Cars = (300, 300)
TUNERS = ("staged", "paper", "bayes")
"""All but the last have the recording as knowledge, and are compared with the last."""
CELLS = 16
CELL_TRIPS, TRIAL_TRIPS, FRESH_TRIPS = 300, 400, 1000
# No two simulations share a seed, except those that are compared with each other.
CELL_SEEDS, FRESH_SEEDS = 1_000_000, 2_000_000
ALPHA = 0.05

Map = Callable[[Callable[[Any], Record], Iterable[Any]], Iterator[Record]]


@contextmanager
def workers(processes: int) -> Iterator[Map]:
    """A map over processes that end with the block, however it ends."""
    others = set(active_children())
    with ProcessPoolExecutor(processes, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:

        def in_order(function: Callable[[Any], Record], jobs: Iterable[Any]) -> Iterator[Record]:
            # Not pool.map: it cancels futures, and Python 3.11 trips over those when a worker dies.
            futures = [pool.submit(function, job) for job in jobs]
            return (future.result() for future in futures)

        try:
            yield in_order
        except BrokenProcessPool:
            raise AdaptorError("A worker process was killed or crashed. Run it again to resume.") from None
        finally:
            # The pool would wait for every job. After SIGTERM a worker would only go on to its next study.
            for worker in set(active_children()) - others:
                worker.kill()


def design() -> list[tuple[Cars, Configuration]]:
    rows = fractional_factorial(len(RANGES), CELLS).tolist()
    cells = [{name: ends[level] for (name, ends), level in zip(RANGES.items(), row, strict=True)} for row in rows]
    return [(cars, dict(cell)) for cars in RECORDED for cell in cells]


def record_cell(lab: Lab, number: int) -> Record:
    cars, configuration = design()[number]
    return lab.measure(f"cell-{number}", cars, CELL_SEEDS + number, configuration, CELL_TRIPS)


def record(lab: Lab, in_order: Map) -> Path:
    """Measures the design, and writes it as one trace."""
    trace, cells, seconds = lab.folder / "factorial.csv", design(), 0.0
    with trace.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["regular_cars", "smart_cars", *RANGES, "overhead"])
        for number, measured in enumerate(in_order(partial(record_cell, lab), range(len(cells)))):
            cars, configuration = cells[number]
            writer.writerows([*cars, *configuration.values(), overhead] for overhead in measured["overheads"])
            seconds += measured["cpu_seconds"]
            print(f"Recorded {number + 1} of {len(cells)} cells in {seconds / 60:.1f} CPU minutes.", file=sys.stderr)
    return trace


def tune_and_measure(lab: Lab, trace: Path, job: tuple[int, str]) -> Record:
    seed, tuner = job
    tuned = lab.tune(f"{tuner}-{seed}", TUNED, seed, tuner, [] if tuner == TUNERS[-1] else [trace], TRIAL_TRIPS)
    choice = tuned["result"]["best"]
    fresh = lab.measure(f"{tuner}-{seed}-fresh", TUNED, FRESH_SEEDS + seed, choice, FRESH_TRIPS)
    return {
        "choice": ", ".join(f"{choice[name]:.3g}" for name in RANGES),
        "overhead": np.mean(fresh["overheads"]),
        "log": np.mean(np.log(fresh["overheads"])),
        "searching": np.mean([trial["mean"] for trial in tuned["result"]["trials"]]),
        "cpu_seconds": tuned["cpu_seconds"] + fresh["cpu_seconds"],
    }


def comparison(tuner: str, informed: list[float], bayes: list[float]) -> str:
    """A paired t-test on each seed's mean log overhead."""
    if len(informed) < 2:
        return "A t-test needs two seeds."
    test = ttest_rel(informed, bayes)
    change, (low, high) = np.expm1(np.mean(informed) - np.mean(bayes)), np.expm1(test.confidence_interval(1 - ALPHA))
    verdict = f"{tuner if change < 0 else 'bayes'} is better" if test.pvalue < ALPHA else "a tie"
    return (
        f"Over {len(informed)} seeds, {tuner} against bayes: {change:+.1%} ({1 - ALPHA:.0%} interval {low:+.1%} to "
        f"{high:+.1%}), t = {test.statistic:.2f}, two-tailed p = {test.pvalue:.2g}: {verdict}."
    )


def compare(lab: Lab, trace: Path, seeds: int, in_order: Map) -> None:
    jobs = [(seed, tuner) for seed in range(seeds) for tuner in TUNERS]
    runs: dict[str, list[Record]] = {tuner: [] for tuner in TUNERS}

    def column(tuner: str, key: str) -> list[float]:
        return [run[key] for run in runs[tuner]]

    def comparisons() -> str:
        return "\n".join(comparison(each, column(each, "log"), column("bayes", "log")) for each in TUNERS[:-1])

    print("| seed | tuner | choice | overhead on fresh trips | overhead of its trials |")
    print("| --- | --- | --- | --- | --- |")
    for (seed, tuner), run in zip(jobs, in_order(partial(tune_and_measure, lab, trace), jobs), strict=True):
        runs[tuner].append(run)
        print(f"| {seed} | {tuner} | {run['choice']} | {run['overhead']:.2f} | {run['searching']:.2f} |", flush=True)
        if tuner == TUNERS[-1] and seed + 1 < seeds:
            print(comparisons(), file=sys.stderr)
    for tuner in TUNERS:
        fresh, searching = np.mean(column(tuner, "overhead")), np.mean(column(tuner, "searching"))
        print(f"| mean | {tuner} | | {fresh:.2f} | {searching:.2f} |")
    print(f"\n{comparisons()}")
    print(f"A seed took {sum(sum(column(tuner, 'cpu_seconds')) for tuner in TUNERS) / seeds / 60:.1f} CPU minutes.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=25, help="compare over the first SEEDS; 0 only records")
    parser.add_argument("--processes", type=int, choices=(1, 2), default=2, help="simulations at a time")
    parser.add_argument("--state", type=Path, default=Path(".adaptor/benchmarks/crowdnav"), help="its folder")
    options = parser.parse_args()
    if options.seeds < 0:
        parser.error("--seeds cannot be negative")
    data = os.environ.get("ADAPTOR_REFERENCE_DATA")
    if not data or not (map_file := Path(data) / "crowdnav" / "eichstaedt.net.xml").is_file():
        parser.error("ADAPTOR_REFERENCE_DATA must name a folder with crowdnav/eichstaedt.net.xml")

    lab = Lab(options.state.resolve(), map_file.resolve())
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Or the workers would be left behind.
    try:
        lab.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(lab.folder / "lock", timeout=0), workers(options.processes) as in_order:
            trace = record(lab, in_order)
            if options.seeds:
                compare(lab, trace, options.seeds, in_order)
    except Timeout:
        sys.exit(f"Another run is using {lab.folder}.")
    except (AdaptorError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit("Stopped. Run it again to resume.")


if __name__ == "__main__":
    main()
