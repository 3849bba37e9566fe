"""Measures the search benchmark's rugged and held-out tables, into .adaptor/benchmarks/tables/.

    python benchmarks/search_tables.py

Each is a full grid over a real library's settings. The costs are errors and counts, not times, so they repeat.
"""

from __future__ import annotations

import csv
import lzma
import re
import sqlite3
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from contextlib import closing
from itertools import product
from pathlib import Path

import numpy as np
from scipy import signal
from scipy.integrate import solve_ivp
from scipy.optimize import differential_evolution, rosen
from search_problems import MEASURED, Row
from sklearn.datasets import load_digits
from sklearn.linear_model import SGDClassifier
from sklearn.neural_network import MLPClassifier

IMAGES, DIGITS = (each[np.random.default_rng(0).permutation(len(each))] for each in load_digits(return_X_y=True))


def grid(**values: tuple) -> Iterator[dict]:
    return (dict(zip(values, each, strict=True)) for each in product(*values.values()))


def sqlite() -> Iterator[Row]:
    """The bytes read and written for 600 inserts in random order."""

    def traffic() -> int:
        return sum(map(int, re.findall(r"[rw]char: (\d+)", Path("/proc/self/io").read_text())))

    keys = np.random.default_rng(0).permutation(600).tolist()
    sizes = {"page_size": (512, 1024, 4096, 16384, 65536), "cache_size": (2, 8, 32, 128), "batch": (3, 10, 30, 100)}
    for row_bytes, settings in product(
        (20, 100, 400, 1500), grid(journal_mode=("delete", "wal", "memory"), clustered=(0, 1), **sizes)
    ):
        with tempfile.TemporaryDirectory() as folder, closing(sqlite3.connect(f"{folder}/db")) as database:
            database.execute("PRAGMA synchronous = off")
            for name in ("page_size", "cache_size", "journal_mode"):
                database.execute(f"PRAGMA {name} = {settings[name]}")
            database.execute(f"CREATE TABLE t (k TEXT PRIMARY KEY, v BLOB) {'WITHOUT ROWID' * settings['clustered']}")
            before = traffic()
            for start in range(0, len(keys), settings["batch"]):
                rows = [(f"key {key}", bytes(row_bytes)) for key in keys[start : start + settings["batch"]]]
                database.executemany("INSERT INTO t VALUES (?, ?)", rows)
                database.commit()
            yield settings | {"row_bytes": row_bytes, "cost": round(traffic() - before, -2)}


def xz() -> Iterator[Row]:
    """The compressed size of a recording with two channels of 32 bits, which wander by `step`."""
    bits = {"lc": (0, 1, 2), "lp": (0, 1, 2), "pb": (0, 2, 4), "nice_len": (8, 32, 128)}
    for step in (1, 3, 10, 30):
        recording = np.random.default_rng(0).normal(0, step, (2000, 2)).cumsum(axis=0).astype("<i4").tobytes()
        for delta, settings in product((1, 2, 4, 8, 12, 16, 32), grid(**bits)):
            filters = [
                {"id": lzma.FILTER_DELTA, "dist": delta},
                {"id": lzma.FILTER_LZMA2, "dict_size": 2**16} | settings,
            ]
            size = len(lzma.compress(recording, lzma.FORMAT_RAW, filters=filters))
            yield settings | {"delta": delta, "step": step, "cost": size}


def misread(model: SGDClassifier | MLPClassifier, examples: int) -> int:
    """Of 997 digits."""
    return int((model.fit(IMAGES[:examples] / 16, DIGITS[:examples]).predict(IMAGES[800:] / 16) != DIGITS[800:]).sum())


def sgd() -> Iterator[Row]:
    """The digits that a linear model misreads after five epochs."""
    rates = {"alpha": (1e-5, 1e-4, 1e-3, 0.01, 0.1), "eta0": (1e-4, 1e-3, 0.01, 0.1, 1, 10)}
    names = {"loss": ("hinge", "log_loss", "squared_hinge"), "learning_rate": ("constant", "invscaling")}
    for examples, settings in product((100, 200, 400, 800), grid(penalty=("l1", "l2"), **rates, **names)):
        model = SGDClassifier(max_iter=5, tol=None, random_state=0, **settings)
        yield settings | {"examples": examples, "cost": misread(model, examples)}


def ode() -> Iterator[Row]:
    """The evaluations that Van der Pol's equation takes, and as many again for each 0.01 of error."""
    tolerances = {"rtol": (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 0.01), "atol": (1e-9, 1e-7, 1e-5, 1e-3, 0.1)}
    for damping in (1, 2, 4, 8):
        problem = (lambda _, y, damping=damping: (y[1], damping * (1 - y[0] ** 2) * y[1] - y[0])), (0, 10), (2, 0)
        truth = solve_ivp(*problem, method="DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        for settings in grid(method=("RK23", "RK45", "DOP853", "BDF", "LSODA"), max_step=(0.05, 0.5, 10), **tolerances):
            found = solve_ivp(*problem, **settings)
            error = float(np.linalg.norm(found.y[:, -1] - truth))
            yield settings | {"damping": damping, "cost": found.nfev * (1 + error / 0.01)}


def deflate() -> Iterator[Row]:
    """The compressed size of the digits as text."""
    lines = [",".join(map(str, image.astype(int))) + "\n" for image in IMAGES]
    strategies = {"default": 0, "filtered": 1, "huffman": 2, "runs": 3, "fixed": 4}
    sizes = {"level": (1, 2, 4, 6, 9), "window": (9, 11, 13, 15), "memory": (1, 3, 6, 9)}
    for images, each in product((25, 50, 100, 200), grid(strategy=tuple(strategies), **sizes)):
        packer = zlib.compressobj(
            each["level"], zlib.DEFLATED, each["window"], each["memory"], strategies[each["strategy"]]
        )
        yield each | {"images": images, "cost": len(packer.compress("".join(lines[:images]).encode()) + packer.flush())}


def network() -> Iterator[Row]:
    """The digits that a neural network misreads after five epochs."""
    sizes = {"hidden_layer_sizes": (8, 32, 128), "batch_size": (16, 48, 100)}
    rates = {"learning_rate_init": (3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3), "alpha": (1e-4, 0.01, 1)}
    for examples, settings in product(
        (100, 200, 400, 800), grid(activation=("relu", "tanh", "logistic"), **sizes, **rates)
    ):
        model = MLPClassifier(max_iter=5, random_state=0, **settings)
        yield settings | {"examples": examples, "cost": misread(model, examples)}


def lowpass() -> Iterator[Row]:
    """The error that a filter leaves in a noisy signal."""
    times = np.arange(2000)
    clean = np.sin(times / 40) + 0.5 * np.sin(times / 9)
    shapes = {"N": (1, 2, 4, 8), "Wn": (0.01, 0.02, 0.04, 0.07, 0.1, 0.2, 0.4), "rp": (0.1, 1, 3), "rs": (20, 40, 60)}
    for noise, settings in product((1, 2, 4, 8), grid(ftype=("butter", "cheby1", "cheby2", "ellip"), **shapes)):
        noisy = clean + np.random.default_rng(0).normal(0, noise / 10, len(times))
        filtered = signal.sosfiltfilt(signal.iirfilter(btype="lowpass", output="sos", **settings), noisy)
        yield settings | {"noise": noise, "cost": float(np.sqrt(np.mean((filtered - clean) ** 2)))}


def evolution() -> Iterator[Row]:
    """One plus what differential evolution leaves of Rosenbrock's function after 600 evaluations, in three runs."""
    fixed = {"polish": False, "tol": 0, "vectorized": True, "updating": "deferred"}
    rates = {"popsize": (4, 8, 16), "mutation": (0.2, 0.4, 0.6, 0.9, 1.3), "recombination": (0.1, 0.4, 0.7, 0.95)}
    for width, each in product((3, 4, 5, 6), grid(strategy=("best1bin", "rand1bin", "currenttobest1exp"), **rates)):
        task = rosen, [(-2, 2)] * width
        ends = [
            differential_evolution(*task, maxiter=600 // (width * each["popsize"]), rng=seed, **each, **fixed).fun
            for seed in range(3)
        ]
        yield each | {"width": width, "cost": 1 + float(np.mean(ends))}


def main() -> None:
    warnings.simplefilter("ignore")  # Poor settings overflow, or do not converge.
    MEASURED.mkdir(parents=True, exist_ok=True)
    for measure in (sqlite, xz, sgd, ode, deflate, network, lowpass, evolution):
        if (path := MEASURED / f"{measure.__name__}.csv").exists():
            continue
        rows = list(measure())
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
        print(f"{measure.__name__}: {len(rows):,} rows", flush=True)


if __name__ == "__main__":
    main()
