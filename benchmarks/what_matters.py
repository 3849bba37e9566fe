"""How often a result names an inert parameter as mattering, or misses one that matters.

Of eight parameters, `a` lowers a latency by 40% and `b` by 15%. The other six do nothing. An event varies by 20%.
"""

from __future__ import annotations

import argparse
import math
import random
import tempfile
from collections import Counter
from collections.abc import Mapping
from contextlib import chdir
from typing import Any

import adaptor

NAMES = "cdaefbgh"
PARAMETER = {"type": "float", "low": 0.0, "high": 1.0, "baseline": 0.8}
SEARCHES: dict[str, dict[str, Any]] = {
    "staged, 12 trials": {"strategy": "staged", "budget": 12},
    "staged, 24 trials": {"strategy": "staged", "budget": 24},
    "staged, 1,200 events": {"strategy": "staged", "events": 1200},
    "factorial, 16 trials": {"strategy": "factorial", "design": "fractional", "budget": 16},
}


def log_factors(configuration: Mapping[str, Any]) -> dict[str, float]:
    """What each parameter adds to the logarithm of the latency. It is 0 at the baseline."""
    a, b = ((configuration["a"] - 0.2) / 0.6) ** 2, configuration["b"] / 0.8
    return {"a": math.log(0.6 + 0.4 * a), "b": math.log(0.85 + 0.15 * b)}


def run(search: Mapping[str, Any], seed: int) -> adaptor.Result:
    noise = random.Random(seed)
    tables = {
        "name": f"seed-{seed}",
        "seed": seed,
        "parameters": dict.fromkeys(NAMES, PARAMETER),
        "objective": {"metric": "latency", "transform": "log"},
        "search": search,
        "sampling": {} if "events" in search else {"samples": 50},
        "rollout": {"steps": [0.5]},
        "promotion": {"enabled": False},
    }
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        study = adaptor.Study.model_validate(tables)
        return adaptor.run(study, lambda c: {"latency": noise.lognormvariate(4 + sum(log_factors(c).values()), 0.2)})


def score(result: adaptor.Result) -> Counter[str]:
    """It also reads the result of a release that has only p-values, for comparison."""
    model = result.model_dump()["model"]
    significant = [name for e in model["effects"] if e["p"] is not None and e["p"] <= 0.05 for name in e["factors"]]
    named = set(model.get("matters") or ()) if "matters" in model else set(significant)
    counts = Counter({"inert named": int(bool(named - {"a", "b"})), "a missed": int("a" not in named)})
    counts["b missed"] = int("b" not in named)
    for each in (model.get("attribution") or {}).get("contributions", ()):
        if (true := log_factors(result.best or {}).get(each["parameter"])) is not None:
            low, high = each["difference"]["interval"]
            counts.update({"intervals of a and b": 1, "that hold the truth": int(low <= true <= high)})
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--only", default="", help="run the searches whose name contains this")
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    for name in (name for name in SEARCHES if arguments.only in name):
        counts: Counter[str] = Counter()
        for seed in seeds:
            counts.update(score(run(SEARCHES[name], seed)))
        print(
            f"{name}, {len(seeds)} runs: {', '.join(f'{what} {count}' for what, count in counts.items())}", flush=True
        )


if __name__ == "__main__":
    main()
