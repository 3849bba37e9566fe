"""Studies that version 1 of the decision rules decided otherwise than today's would.

Run in a checkout of 9b4cde5, this file wrote released/rules-1/adaptor.db. Never change that store.
"""

import random

import adaptor
from systems import System, listing

STORE = {"store": {"path": "adaptor.db"}}
SMALL = {"sampling": {"samples": 30}, "rollout": {"steps": [0.5]}, **STORE}
ERRORS = [{"metric": "error", "limit": 0.2}]
STUDIES = {
    "regions": listing(0.1, name="regions", situation={"region": {}}, guardrails=ERRORS, promotion={}, **SMALL),
    "zeros": listing(0.1, name="zeros", objective={"metric": "y", "transform": "log"}, promotion={}, **SMALL),
    "capped": listing(1.0, 0.99, 0.1, name="capped", limits={"harm": 2}, **SMALL | {"rollout": {"stop_worse": False}}),
}


def two_regions(seed=0):
    """The candidate is faster in eu, and fails every request of us."""
    noise, calls = random.Random(seed), []

    def measure(configuration):
        calls.append(configuration["x"])
        region = "eu" if len(calls) == 1 or noise.random() < 0.5 else "us"
        error = region == "us" and configuration["x"] != 0.9
        return {"y": noise.gauss(configuration["x"], 0.1), "region": region, "error": error}

    measure.calls = calls
    return measure


def cache_hits(seed=0):
    """The baseline averages 4 ms, since four in five requests take 0 ms. Any candidate takes 17 ms."""
    noise = random.Random(seed)

    def measure(configuration):
        if configuration["x"] != 0.9:
            return {"y": noise.gauss(17, 1)}
        return {"y": 0 if noise.random() < 0.8 else noise.gauss(20, 1)}

    return measure


if __name__ == "__main__":
    for name, system in {"regions": two_regions(), "zeros": cache_hits(), "capped": System(noise=0.01)}.items():
        print(name, adaptor.run(STUDIES[name], system).verdict.reason)
