"""A small seeded part of benchmarks/calibration.py."""

import sys
from pathlib import Path
from statistics import median

import pytest
from scipy import stats

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))

import calibration_cases as cases
import calibration_goals as goals
from calibration_cases import SPLIT, WHOLE, abort, aborted, evidence, promoted, promotion, watch
from calibration_compare import RECORDINGS, called_better
from calibration_rig import agrees_with_a_real_run
from calibration_streams import LIMIT, autocorrelation, drift, heavy_tails, independent, recorded, repeated_users

both_rollouts = pytest.mark.parametrize("steps", [SPLIT, WHOLE], ids=["split", "whole"])


@pytest.fixture(scope="module")
def real(reference_data):
    return recorded(reference_data)


def outcomes(read, case, streams, runs, **options):
    return [read(case(streams[seed % len(streams)], seed, **options)) for seed in range(runs)]


def assert_within_alpha(errors):
    """A true rate of 5% passes 99 times in 100."""
    assert sum(map(bool, errors)) <= stats.binom.ppf(0.99, len(errors), 0.05)


@both_rollouts
def test_batches_decide_as_a_real_run_does(steps):
    assert agrees_with_a_real_run(*promotion(repeated_users, 0, steps, samples=200))
    assert agrees_with_a_real_run(*abort(autocorrelation, 0, steps, excess=0.3))


@both_rollouts
def test_false_promotions_on_synthetic_streams(steps):
    streams = [drift, autocorrelation, heavy_tails, repeated_users]
    assert_within_alpha(outcomes(promoted, promotion, streams, 80, steps=steps))


@both_rollouts
def test_false_promotions_on_real_streams_after_a_search_over_twenty(steps, real):
    assert_within_alpha(outcomes(promoted, promotion, list(real.values()), 30, steps=steps, candidates=20))


@pytest.mark.parametrize("recording", RECORDINGS)
def test_compare_holds_its_level_at_fifty_to_one(recording):
    assert_within_alpha([called_better(RECORDINGS[recording], (5000, 100), seed) for seed in range(100)])


def test_repeated_users_fool_the_pooled_test_only():
    assert sum(outcomes(promoted, promotion, [repeated_users], 60, steps=SPLIT, test="pooled")) >= 10
    assert_within_alpha(outcomes(promoted, promotion, [repeated_users], 60, steps=SPLIT))


@both_rollouts
def test_gain_of_a_tenth_is_found_on_crowdnav(steps, real):
    assert sum(outcomes(promoted, promotion, [real["CrowdNav"]], 20, steps=steps, gain=0.1)) >= 16


@pytest.mark.parametrize("statistic", ["rate", "mean"])
@pytest.mark.parametrize("at_limit", [False, True])
def test_false_aborts_of_a_split_rollout(statistic, at_limit):
    streams, options = [independent, autocorrelation, repeated_users], {"baseline_at_limit": at_limit}
    assert_within_alpha(outcomes(aborted, abort, streams, 45, steps=SPLIT, statistic=statistic, **options))


def test_bursts_at_the_limit_are_no_breach_though_the_baseline_has_few():
    assert_within_alpha(outcomes(aborted, abort, [autocorrelation], 200, steps=WHOLE))


@both_rollouts
def test_rate_of_26_percent_is_stopped_within_a_median_of_80_events(steps, real):
    streams = [independent, real["CrowdNav"]]
    assert median(outcomes(cases.events_to_abort, abort, streams, 40, steps=steps, excess=0.14)) <= 80


def test_candidate_that_turns_bad_is_not_excused_as_a_burst():
    events = outcomes(cases.events_to_abort, cases.turning_bad, [independent], 40)
    assert min(events) > cases.TURN
    assert sum(each <= cases.TRIAL for each in events) >= 36


def test_independent_events_pay_little_for_caution():
    # The exact binomial bound would promote 97.6%.
    assert sum(outcomes(promoted, evidence, [independent], 150, steps=SPLIT, rate=0.05)) >= 141


def test_long_tail_at_the_limit_is_seldom_taken_for_a_mean_within_it():
    assert_within_alpha(outcomes(promoted, evidence, [heavy_tails], 120, steps=SPLIT, statistic="mean"))


def test_watching_is_quiet_at_the_limit_and_sees_a_change():
    streams = [independent, autocorrelation, heavy_tails, repeated_users]
    assert_within_alpha(outcomes(cases.first_alarm, watch, streams, 8, events=20_000, rate=LIMIT))
    assert 0 < median(outcomes(cases.events_to_alarm, watch, [independent], 5, events=10_000, shift=0.5)) <= 3600
    assert 0 < median(outcomes(cases.events_to_alarm, watch, [independent], 5, events=10_000, rate=0.26)) <= 900


@pytest.mark.parametrize("statistic", ["p99", "ratio"])
def test_false_promotions_of_a_percentile_and_of_a_ratio(statistic):
    streams, options = [drift, autocorrelation, heavy_tails, repeated_users], {"steps": SPLIT, "statistic": statistic}
    assert_within_alpha(outcomes(promoted, goals.promotion, streams, 40, events=1000, **options))
    assert all(outcomes(promoted, goals.promotion, [independent, drift], 4, gain=0.4, **options))


@both_rollouts
def test_a_relative_guardrail_at_its_margin_is_seldom_aborted_under_drift(steps, real):
    assert_within_alpha(outcomes(aborted, goals.relative, [drift, real["timings"]], 40, steps=steps, statistic="mean"))
