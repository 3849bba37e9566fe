"""How soon the guardrails over many small trials stop a harmful search, and how often they stop a sound one.

It gives simulated trials to the loop's own test, with a limit of 12% on a rate.

Usage: python benchmarks/small_trials.py
"""

from types import SimpleNamespace

import numpy as np

import adaptor
from adaptor.loop.analyze.cost_check import look_level
from adaptor.loop.knowledge.pooled_guardrails import MAX_BREACHES, PooledGuardrails
from adaptor.loop.plan.rollout_schedule import BREACHES_PER_BASELINE
from adaptor.stats.inference.sequential import alarm_hits, look_counts
from adaptor.stats.summary import Summary

LIMIT, TRIALS, SEARCHES, FIXED_SIZE = 0.12, 250, 50, 5000
STUDY = adaptor.Study(
    name="small-trials",
    parameters={"x": {"type": "float", "low": 0, "high": 1, "baseline": 0}},
    objective={"metric": "y"},
    guardrails=[{"metric": "error", "limit": LIMIT}],
)
random = np.random.default_rng(0)


def search(rates, baseline, size=5, has_control=True):
    """Returns whether it was stopped, and its expected cases beyond the limit."""
    pooled, excess, measured = PooledGuardrails(STUDY), 0.0, 0
    for trial, rate in enumerate(random.choice(rates, TRIALS), 1):
        is_due = measured < STUDY.baseline_samples * (1 + len(pooled.breaches) // BREACHES_PER_BASELINE)
        controls = size if has_control else STUDY.baseline_samples * is_due
        measured, excess = measured + controls, excess + size * max(rate - LIMIT, 0)
        candidate, control = Summary.of(random.random(size) < rate), Summary.of(random.random(controls) < baseline)
        reading = SimpleNamespace(cost=None, candidate=candidate, control=control, dependence=1.0)
        started = SimpleNamespace(configuration={"x": trial}, baseline={"x": 0}, group=trial, trial=trial)
        pooled.add(started, SimpleNamespace(readings=[reading]))
        if pooled.reason_to_stop:
            return True, excess
    return False, excess


def excess_of_aborts(rate):
    """The same for twelve trials of a fixed size."""
    counts = look_counts(FIXED_SIZE)
    boundary = alarm_hits(counts, LIMIT, look_level(STUDY, STUDY.guardrails[0], FIXED_SIZE))
    over = np.cumsum(random.binomial(counts[0], rate, (2000, len(counts))), axis=1) >= boundary
    return MAX_BREACHES * (rate - LIMIT) * np.where(over.any(axis=1), counts[over.argmax(axis=1)], FIXED_SIZE).mean()


def main():
    for rate in (1.0, 0.5, 0.3, 0.2):
        stopped, excess = np.mean([search([rate], 0.03) for _ in range(SEARCHES)], axis=0)
        print(f"all at {rate:.0%}: {stopped:.0%} stopped, excess {excess:.0f} against {excess_of_aborts(rate):.0f}")
    sound = {
        "one in 20 at 100%": ([1.0] + [0.03] * 19, 0.03),
        "one in 10 at 50%": ([0.5] + [0.03] * 9, 0.03),
        "all at the limit": ([LIMIT], 0.03),
        "all and the baseline at 15%": ([0.15], 0.15),
        "the same, with 40 events and no control": ([0.15], 0.15, 40, False),
    }
    for name, case in sound.items():
        print(f"{name}: {np.mean([search(*case)[0] for _ in range(SEARCHES)]):.0%} stopped")


if __name__ == "__main__":
    main()
