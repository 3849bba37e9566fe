"""Cases with a percentile or a ratio as the objective, with a relative guardrail, and with a holdback."""

from __future__ import annotations

import numpy as np
from calibration_cases import TRIAL, WHOLE, by_arm, plainly_better
from calibration_rig import System, study
from scipy import special

EVENTS = 2000
"""An arm's events in a confirmation: twice the fewest with which a p99 is tested."""
MARGIN = 0.2
RATIO = "sum(y) / sum(size)"


def latencies(sample):
    """Both arms' values, above 0. A normal stream becomes log-normal, with a sigma of 0.5."""
    y = sample.y if sample.y.min() > 0 else np.exp(0.5 * sample.y)
    return np.broadcast_to(y, (2, y.shape[-1]))


def promotion(stream, seed, steps, statistic, gain=0.0, narrower=False, events=EVENTS):
    """With `narrower`, the candidate's logarithm has half the spread, and the same percentile in the long run."""
    noise = np.random.default_rng(seed)
    sample = stream(noise, 3 * events + 1000, steps != WHOLE)
    y, fields = latencies(sample) * [[1], [1 - gain]], sample.fields
    objective = {"metric": "y", "statistic": statistic}
    if narrower:
        sigma = 1.5 if sample.y.min() > 0 else 0.5
        y[1] = np.sqrt(y[1] * np.exp(sigma * special.ndtri(float(statistic[1:]) / 100)))
    if statistic == "ratio":
        size = noise.lognormal(size=y.shape[1])
        y, fields, objective = y * size**0.8, fields | {"size": size}, {"formula": RATIO}
    if statistic == "p99 in a formula":
        objective = {"formula": "2 * p99(y)"}
    tables = {
        "objective": objective,
        "sampling": {"samples": 30},
        "rollout": {"steps": steps},
        "promotion": {"samples": events, "min_effect": 0},
    }
    return study(seed, **tables), System(y=y, **fields)


def relative(stream, seed, steps, statistic, worse=MARGIN, confirms=False):
    """The candidate's cost is this much worse than the control's, against a margin of 20%."""
    sample = stream(np.random.default_rng(seed), 8 * TRIAL + 3 * EVENTS * confirms, steps != WHOLE)
    cost = latencies(sample) * [[1], [1 + worse]]
    if statistic == "rate":
        # The control has each of a rate's cases with a fixed probability, so that the ratio holds at every level.
        cases = np.broadcast_to(sample.cost(0.12), cost.shape)
        cost = cases & (np.random.default_rng([seed, 1]).random(cost.shape[1]) < [[1 / (1 + worse)], [1]])
    tables = {
        "guardrails": [{"metric": "cost", "statistic": statistic, "worse_by": MARGIN}],
        "sampling": {"samples": 30 if confirms else TRIAL},
        "rollout": {"steps": steps},
        "promotion": {"enabled": confirms, "samples": EVENTS},
    }
    # With `confirms` the candidate is plainly better, so that only its guardrail decides.
    y = plainly_better(np.zeros(cost.shape[1])) if confirms else np.log(latencies(sample))
    return study(seed, **tables), System(y=y, cost=cost, **sample.fields)


def holdback(stream, seed, events, shift=0.0, rate=0.05, steady=5000):
    """A promotion of a quarter of a standard deviation, which may later lose `shift` of them, or have more costs."""
    noise = np.random.default_rng(seed)
    sample = stream(noise, events + 1000, True)
    loss = np.log(latencies(sample))
    loss, late = loss / loss.std(), np.arange(loss.shape[1]) >= steady
    # At first the gain is larger and there are no costs, so that the confirmation is won on every stream.
    y = by_arm(loss + np.where(late, 0.25, noise.normal(3, 0.1, len(late))), loss + shift * late)
    cost = by_arm(sample.cost(0.05 * late), sample.cost(rate * late))
    tables = {
        "watch": True,
        "limits": {"events": events},
        "guardrails": [{"metric": "cost", "limit": 0.12}],
        "sampling": {"samples": 60},
        "rollout": {"holdback": 0.05},
        "promotion": {"samples": 900},
    }
    return study(seed, **tables), System(y=y, cost=cost, **sample.fields)
