"""`adaptor analyze` on 10 million rows, beside `pandas.read_csv` alone on the same file."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

ROWS, PART, ROUNDS = 10**7, 10**6, 3
LEVELS = {
    "threads": [1, 8],
    "heap_mb": [512, 2048],
    "codec": ["lz4", "zstd"],
    "ratio": [0.25, 0.6],
    "cache": [False, True],
    "batch": [10, 100],
    "region": ["eu", "us"],
}
# Not ru_maxrss, which a child inherits from its parent.
PEAK = """
import atexit, re, sys
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1], file=sys.stderr))
"""
ANALYZE = "from adaptor.cli import main; main()"
READ = """
import pandas, time
start = time.perf_counter()
pandas.read_csv(sys.argv[1])
print(time.perf_counter() - start)
"""


def write_trace(path: Path) -> None:
    noise = np.random.default_rng(1)
    with path.open("wb") as file:
        file.write(",".join([*LEVELS, "latency\n"]).encode())
        for _ in range(ROWS // PART):
            codes = noise.integers(0, 2, (len(LEVELS), PART))
            columns = {name: pa.array(LEVELS[name]).take(each) for name, each in zip(LEVELS, codes, strict=True)}
            latency = (20 + codes[0] + noise.lognormal(1, 0.5, PART)).round(4)
            options = csv.WriteOptions(include_header=False, quoting_style="none")
            csv.write_csv(pa.table({**columns, "latency": latency}), file, options)


def run(code: str, *arguments: object) -> tuple[float, float, str]:
    """The whole process's seconds, its peak megabytes, and what it printed."""
    start = time.perf_counter()
    command = [sys.executable, "-c", PEAK + code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return time.perf_counter() - start, int(done.stderr.split()[-1]) / 1024, done.stdout


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace.csv")
        write_trace(path)
        print(f"{ROWS:,} rows, {len(LEVELS)} factors, {path.stat().st_size / 2**20:.0f} MB; median of {ROUNDS}")
        # Both sides run from bytecode, as after pip install, whatever this environment keeps. A first round makes it.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = folder
        analyze = "analyze", path, "--objective", "latency", "--json"
        rounds = [(run(ANALYZE, *analyze), run(READ, path)) for _ in range(1 + ROUNDS)]
    ours, theirs = zip(*rounds[1:], strict=True)
    (model,) = json.loads(ours[0][2])["models"]
    assert (model["events"], len(model["effects"]), model["effects"][0]["factors"]) == (ROWS, 127, ["threads"])
    seconds = statistics.median(each[0] for each in ours)
    baseline = statistics.median(float(each[2]) for each in theirs)
    print(f"analyze, with start-up: {seconds:.2f} s, {max(each[1] for each in ours):.0f} MB, target under 500 MB")
    print(f"read_csv, without start-up: {baseline:.2f} s, {max(each[1] for each in theirs):.0f} MB")
    print(f"ratio {seconds / baseline:.2f}, target at most 2")


if __name__ == "__main__":
    main()
