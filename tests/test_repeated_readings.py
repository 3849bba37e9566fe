"""A gauge that is read more often than it is refreshed, and events that are delivered more than once."""

import itertools
import random

import numpy as np
import pytest

import adaptor
from adaptor.queries.preflight import preflight_check
from adaptor.stats.repeats import count_repeats
from systems import System, X, audit, listing, study


def gauge(period, seed=0):
    """The configuration has no effect. The reading changes every `period` calls."""
    noise, calls, readings = random.Random(seed), itertools.count(), {}
    return lambda _: {"y": readings.setdefault(next(calls) // period, noise.gauss(100, 10))}


@pytest.mark.parametrize("steps", [[0.5], [1.0]])
@pytest.mark.parametrize("period", [25, 170, 500])
def test_gauge_gives_no_significant_effect_and_the_remedy_is_named(steps, period):
    tables = {"search": {"strategy": "grid", "budget": 12}, "sampling": {"samples": 50}, "rollout": {"steps": steps}}
    tuned = study(parameters={"x": X, "z": X}, **tables)
    result = adaptor.run(tuned, gauge(period))

    assert not result.promoted
    assert [effect.p for effect in result.model.effects if effect.p is not None] == []
    assert any("no more often than it is refreshed" in note for note in result.notes)
    assert audit(tuned).mismatch is None


def test_check_names_the_remedy_from_stored_events():
    adaptor.run(tuned := listing(0.1), gauge(20))

    assert any("repeat the reading before" in finding for finding in preflight_check(tuned).findings)


def test_one_reading_of_each_arm_is_no_evidence():
    calls = itertools.count()
    readings = {0.1: (3.217, 2.114), 0.9: (3.109, 4.532)}
    tuned = listing(0.1, rollout={"steps": [1.0]})
    result = adaptor.run(tuned, lambda c: {"y": readings[c["x"]][next(calls) >= 60]})

    assert (result.promoted, result.verdict.code) == (False, "repeated_readings")


def test_gauges_behind_a_load_balancer_count_once_each():
    noise, readings = random.Random(0), {0.1: [95.31, 104.72, 88.16], 0.9: [101.44, 93.58, 107.93]}
    result = adaptor.run(listing(0.1, promotion={"samples": 1000}), lambda c: {"y": noise.choice(readings[c["x"]])})

    assert result.verdict.p > 0.1
    assert "each reading counts once" in result.verdict.warnings[0]


def test_exact_metric_is_still_promoted():
    result = adaptor.run(listing(0.1), lambda c: {"y": c["x"] / 7})

    assert (result.promoted, result.notes) == (True, [])


@pytest.mark.parametrize(
    "draw",
    [
        lambda noise, size: noise.poisson(0.3, size),
        lambda noise, size: noise.normal(20, 1, size).round(),
        lambda noise, size: np.where(noise.random(size) < 0.8, 0, noise.lognormal(size=size)),
        lambda noise, size: noise.normal(size=size),
    ],
)
def test_ties_of_independent_values_are_not_repeats(draw):
    noise = np.random.default_rng(0)

    assert sum(count_repeats(draw(noise, size) * 1.0) > 0 for size in [5, 30, 200, 2000] * 100) <= 1


@pytest.mark.parametrize("field", ["userId", "User-ID", "uid", "customer_id", "request_id"])
def test_events_of_one_user_or_one_request_count_once(field):
    def run(name, key):
        noise, levels = random.Random(1), {0.1: [0.0, -1.0, 0.4], 0.9: [0.0, 0.9, -0.5]}

        def measure(configuration):
            which = noise.randrange(3)
            return {"y": noise.gauss(levels[configuration["x"]][which], 0.1), key: f"{configuration['x']}-{which}"}

        return adaptor.run(listing(0.1, name=name, promotion={"samples": 500}), measure)

    assert run("unaware", "users").promoted
    assert not run("aware", field).promoted


def test_unique_request_ids_cost_no_promotion():
    system = System()

    assert adaptor.run(listing(0.8), lambda c: system(c) | {"request_id": len(system.calls)}).promoted
