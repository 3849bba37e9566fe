"""A search for a small gain: its corrections by the control, and its repeats before the confirmation."""

import random
from itertools import count

import numpy as np
import pytest
from statsmodels.stats.meta_analysis import combine_effects

import adaptor
from adaptor.loop.knowledge.control_correction import drift_variance
from adaptor.stats.summary import Summary


def variants(seed, **tables):
    parameters = {"variant": {"type": "choice", "values": list("abcd"), "baseline": "a"}}
    tables |= {"objective": {"metric": "y", "goal": "maximize"}, "store": {"type": "memory"}}
    return adaptor.Study(name=f"small-gain-{random.getrandbits(64)}", seed=seed, parameters=parameters, **tables)


def test_the_drift_between_controls_is_dersimonian_and_laird_s_estimate():
    noise = np.random.default_rng(0)
    controls = [Summary.of(noise.normal(noise.normal(0, 0.5), 1, size)) for size in (5, 20, 40, 80, 80, 300)]
    whole = sum(controls, Summary())
    means, counts = np.array([(each.mean, each.count) for each in controls]).T

    expected = combine_effects(means, whole.variance / counts, method_re="dl").tau2
    assert drift_variance(controls, whole) == pytest.approx(expected)
    assert expected > 0


@pytest.mark.parametrize("seed", range(3))
def test_drift_that_is_far_larger_than_the_gain_does_not_choose_the_best(seed):
    noise, position = random.Random(seed), count()

    def measure(configuration):
        return {"y": next(position) / 200 + 0.6 * (configuration["variant"] == "c") + noise.gauss(0, 1)}

    tuned = variants(seed, search={"events": 3000}, rollout={"steps": [0.5], "candidates": 1})
    assert adaptor.run(tuned, measure).best == {"variant": "c"}


def test_a_variant_whose_first_events_have_no_conversion_is_measured_again():
    noise, served = random.Random(0), count()

    def measure(configuration):
        is_best = configuration["variant"] == "c"
        rate = 0.03 if not is_best else 0.06 * (next(served) >= 60)
        return {"y": float(noise.random() < rate)}

    result = adaptor.run(variants(0), measure)
    assert result.promoted
    assert result.best == {"variant": "c"}
