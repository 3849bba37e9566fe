"""The adaptive stopping rule, followed look by look as the loop does."""

import json
import math
from collections import Counter
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy.signal import lfilter
from scipy.stats import ks_2samp

from adaptor.stats.stopping import PRESETS, Stop, Thresholds, next_look, should_stop
from adaptor.study.adaptive import Adaptive

TUNED, PAPER = PRESETS["tuned"], PRESETS["paper"]
SIZE = 1000
SHAPES = {
    "constant": lambda noise: noise.uniform(99.5, 100.5, SIZE),
    "monotonic": lambda noise: np.cumsum(noise.poisson(1, SIZE)).astype(float),
    "autocorrelated": lambda noise: noise.normal(10 + 3 * np.sin(np.arange(SIZE) / 4), 0.3),
    "gaussian": lambda noise: noise.normal(10, 1, SIZE),
    "lognormal": lambda noise: noise.lognormal(0, 0.5, SIZE),
    "multimodal": lambda noise: noise.normal(noise.choice([10, 20, 40], SIZE), 1),
    "uniform": lambda noise: noise.uniform(5, 15, SIZE),
    "cap": lambda noise: noise.standard_cauchy(SIZE),
}


def draw(shape, seed=0):
    return SHAPES[shape](np.random.default_rng(seed))


def follow(series, thresholds=TUNED):
    count = next_look(0, thresholds)
    while not (stop := should_stop(series[:count], thresholds)):
        count = next_look(count, thresholds)
    return count, stop


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_ends_in_its_branch_and_only_suspicious_ones_warn(shape):
    stops = [follow(draw(shape, seed))[1] for seed in range(10)]
    assert Counter(stop.branch for stop in stops)[shape] >= 7
    assert {bool(stop.warnings) for stop in stops if stop.branch == shape} == {shape in ("monotonic", "uniform")}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_unit_does_not_matter(shape):
    series = draw(shape)
    assert follow(series * 2.0**900) == follow(series) == follow(series * 2.0**-900)


@pytest.mark.parametrize(
    ("shape", "stricter"),
    [
        ("constant", {"constant_spread": 0.001}),
        ("autocorrelated", {"autocorrelation": 1}),
        ("autocorrelated", {"bootstrap_distance": 0.001}),
        ("gaussian", {"gaussian_p": 1}),
        ("gaussian", {"gaussian_error": 0.001}),
        ("lognormal", {"lognormal_p": 1}),
        ("lognormal", {"hdi_width": 0.01}),
        ("multimodal", {"likelihood_gap": 1e-9}),
        ("uniform", {"uniform_p": 1}),
    ],
)
def test_a_stricter_threshold_holds_its_branch_back(shape, stricter):
    assert follow(draw(shape))[1].branch == shape
    assert follow(draw(shape), replace(TUNED, **stricter))[1].branch != shape


def test_dependent_values_need_more_samples_than_the_same_values_shuffled():
    noise = np.random.default_rng(1)
    series = 50 + lfilter([1], [1, -0.7], noise.normal(size=SIZE))
    assert follow(series)[0] >= 2 * follow(noise.permutation(series))[0]


def test_a_drift_runs_to_the_cap_and_warns():
    count, stop = follow(np.random.default_rng(1).normal(10 + np.arange(SIZE) / 20, 1))
    assert (count, stop.branch) == (TUNED.cap, "cap")
    assert "drift" in stop.warnings[0]


def test_a_falling_series_is_named_but_one_step_among_ties_is_no_trend():
    assert "only fall" in follow(-draw("monotonic"))[1].warnings[0]
    assert should_stop(np.array([0.0] * 99 + [1.0]), replace(TUNED, cap=100)).branch == "cap"


def test_negative_and_centred_values_are_classified_too():
    assert follow(-draw("constant"))[1] == Stop("constant")
    assert follow(draw("gaussian") - 10, replace(TUNED, effective_cap=0))[1] == Stop("gaussian")


def test_equal_values_warn_of_unseen_events():
    assert "rare events" in should_stop(np.zeros(100), TUNED).warnings[0]
    assert should_stop(np.zeros(99), TUNED) is None


def test_looks_lie_on_one_grid_that_ends_at_the_cap():
    thresholds = Thresholds(first_look=30, look_every=25, cap=90)
    looks = [next_look(count, thresholds) for count in (0, 29, 30, 41, 55, 80, 89, 90, 500)]
    assert looks == [30, 30, 55, 55, 80, 90, 90, 91, 501]
    assert follow(draw("cap"), Thresholds(cap=5)) == (5, Stop("cap"))


def test_a_very_long_trial_is_classified():
    values = np.random.default_rng(2).normal(10, 1, 20_000)
    assert should_stop(values, Thresholds(cap=50_000)) == Stop("gaussian")


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    levels=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=30),
    count=st.integers(1, 300),
    skew=st.sampled_from([0.05, 0.5, 0.99]),
    preset=st.sampled_from([TUNED, PAPER, replace(PAPER, constant_spread=0, autocorrelation=0.01, lognormal_p=1e-300)]),
)
def test_any_finite_values_stop_at_the_cap_quietly_and_repeatably(levels, count, skew, preset):
    values = np.array(levels)[np.random.default_rng(count).geometric(skew, count) % len(levels)]
    values.flags.writeable = False
    thresholds = replace(preset, cap=count)
    stop = should_stop(values, thresholds)
    assert stop.branch in SHAPES
    assert stop == should_stop(values, thresholds)


def test_real_timings_are_close_at_least_as_often_as_with_a_fixed_count(reference_data):
    files = sorted((reference_data / "timings").glob("*.json"))
    runs = [np.array(run[1000:2000]) for file in files for run in json.loads(file.read_text())]
    counts = [follow(run)[0] for run in runs]

    def is_close(run, count):
        deciles = [np.quantile(values, np.arange(1, 10) / 10) for values in (run[:count], run)]
        distance = ks_2samp(run[:count], run, method="asymp").statistic
        return bool(distance <= 0.1 or np.allclose(*deciles, rtol=0.02, atol=0))

    close = sum(map(is_close, runs, counts))
    assert close >= 0.65 * len(runs)
    assert close >= sum(is_close(run, math.ceil(np.mean(counts))) for run in runs)


def test_the_table_overrules_a_preset_key_by_key_and_survives_json():
    assert Adaptive().thresholds == Thresholds()
    table = Adaptive(preset="paper", cap=900, constant_spread=0)
    assert table.thresholds == replace(PAPER, cap=900, constant_spread=0)
    assert Adaptive.model_validate(table.model_dump(mode="json")) == table
    assert set(Adaptive.model_fields) == {"preset", *(field.name for field in fields(Thresholds))}


@pytest.mark.parametrize("table", [{"preset": "fast"}, {"cap": 0}, {"gaussian_p": 20}, {"hdi_widht": 0.1}])
def test_a_bad_table_names_its_key(table):
    with pytest.raises(ValidationError, match=next(iter(table))):
        Adaptive.model_validate(table)
