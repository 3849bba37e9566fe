"""Three candidates at once against one at a time: a search's events and time, and its false aborts.

It runs the real loop on a simulated stream with a simulated clock, so the figures do not depend on the machine.
"""

from __future__ import annotations

import argparse

import numpy as np
from pydantic_core import to_json

import adaptor
from adaptor.core.events import Events
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.machine import Loop

RATE = 50
"""Events a second."""
TRIALS, LIMIT = 12, 0.1
SAMPLING = {
    "100 events": {"samples": 100},
    "10 events": {"samples": 10},
    "100 events, 30 s of warm-up": {"samples": 100, "warmup_seconds": 30},
    "100 events, 30 s of warm-up, at least 120 s": {"samples": 100, "warmup_seconds": 30, "min_seconds": 120},
}


def search(sampling, candidates, seed, complaints):
    """Every candidate equals the baseline. Returns the events, the seconds and the aborted trials."""
    study = adaptor.Study(
        name="candidates",
        parameters={"x": {"type": "int", "low": 0, "high": TRIALS, "baseline": 0}},
        objective={"metric": "y"},
        guardrails=[{"metric": "complaint", "limit": LIMIT, "alpha": 0.05}],
        search={"strategy": "list", "configurations": [{"x": x + 1} for x in range(TRIALS)]},
        sampling=sampling,
        promotion={"enabled": False},
    )
    loop, random, now = Loop(Analyzer()), np.random.default_rng(seed), 0
    loop.open_round(study, [], [], [], now)
    loop.start(study.limits, False, now, candidates=candidates)
    while loop.running:
        if loop.wants_plan:
            loop.plan(now)
            continue
        directive = loop.directive
        loop.sent(None, now)
        rows = zip(random.normal(size=RATE).tolist(), (random.random(RATE) < complaints).tolist(), strict=True)
        tags, now = [directive.arm_at(each).tag for each in random.random(RATE).tolist()], now + 1
        loop.observe(Events([to_json({"y": y, "complaint": bad}) for y, bad in rows], tags), now)
        loop.tick(now)
    return loop.position, now, sum(trial.ended.status == "aborted" for trial in loop.state.trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="searches for each figure of events and time")
    parser.add_argument("--abort-seeds", type=int, default=80, help="searches for each rate of false aborts")
    options = parser.parse_args()
    for name, sampling in SAMPLING.items():
        for candidates in (1, 3):
            events, seconds, _ = np.mean([search(sampling, candidates, seed, 0) for seed in range(options.seeds)], 0)
            print(f"{name}, {candidates} at once: {events:,.0f} events, {seconds:,.0f} s")
    for candidates in (1, 3):
        aborts = sum(search({"samples": 100}, candidates, seed, LIMIT)[2] for seed in range(options.abort_seeds))
        print(f"At the limit, {candidates} at once: {aborts} of {TRIALS * options.abort_seeds} trials aborted")


if __name__ == "__main__":
    main()
