"""A percentile as the objective, through the whole loop."""

import numpy as np
import pytest

import adaptor
from goal_systems import BASELINE, FAST_WITH_A_TAIL, SHORT_TAIL, Batched, latency
from systems import audit, listing, study

P99 = {"metric": "y", "statistic": "p99"}
SIZES = {"sampling": {"samples": 1500}, "promotion": {"samples": 1500}}


def tails(seed=0, **more):
    noise = np.random.default_rng(seed)
    return lambda x, _=0: {"y": latency(x, noise)} | more


@pytest.mark.parametrize("steps", [[0.2, 0.5], [1.0]])
@pytest.mark.parametrize(
    ("statistic", "winner"), [("mean", FAST_WITH_A_TAIL), ("p50", FAST_WITH_A_TAIL), ("p99", SHORT_TAIL)]
)
def test_the_statistic_decides_which_candidate_wins(statistic, winner, steps):
    tuned = listing(
        FAST_WITH_A_TAIL, SHORT_TAIL, objective=P99 | {"statistic": statistic}, rollout={"steps": steps}, **SIZES
    )
    run = Batched(tuned, tails()).run()

    assert (run.result.promoted, run.result.configuration) == (True, {"x": winner})
    assert f"the {statistic} of y fell" in run.result.verdict.reason
    assert run.mismatch() is None


def test_a_trial_reports_the_percentile_of_its_events_and_resumes():
    tuned = listing(SHORT_TAIL, objective=P99, rollout={"steps": [1.0]}, **SIZES)
    system, values = tails(), []

    def measure(configuration):
        values.append(system(configuration["x"])["y"])
        return {"y": values[-1]}

    assert not adaptor.run(tuned.model_copy(update={"limits": type(tuned.limits)(events=700)}), measure).finished
    result = adaptor.run(tuned, measure)

    assert result.trials[0].mean == pytest.approx(np.percentile(values[:1500], 99))
    assert result.promoted
    assert result.verdict.interval[0] < result.verdict.difference < result.verdict.interval[1] < 0
    assert audit(tuned).ok


def test_the_search_finds_the_lowest_percentile_and_not_the_lowest_mean():
    noise = np.random.default_rng(0)
    tuned = study(objective={"metric": "y", "statistic": "p95"}, sampling={"samples": 400}, promotion={"samples": 400})
    # The mean is lowest at x = 1, and the p95 at x = 0.3.
    run = Batched(tuned, lambda x, _: {"y": 10 - x + noise.normal() * (0.1 + 4 * abs(x - 0.3))}).run()
    assert run.result.promoted
    assert run.result.configuration["x"] == pytest.approx(0.3, abs=0.12)


def test_a_far_worse_tail_is_stopped_early():
    tuned = listing(FAST_WITH_A_TAIL, objective=P99, sampling={"samples": 9000})
    (trial,) = Batched(tuned, tails()).run().result.trials
    assert (trial.status, trial.code) == ("aborted", "inferior")
    assert trial.samples < 1000


def test_harm_on_a_percentile_is_capped():
    tuned = listing(
        0.1, objective=P99, sampling={"samples": 3000}, rollout={"stop_worse": False}, limits={"harm": 5000}
    )
    noise = np.random.default_rng(0)
    run = Batched(tuned, lambda x, _: {"y": noise.normal(10 if x == BASELINE else 20, 0.1)}).run()

    (trial,) = run.result.trials
    assert trial.code == "harm_limit"
    assert 4400 < run.result.harm.cost <= 5000
    assert run.result.harm.cost == pytest.approx(10 * trial.samples, rel=0.02)
    assert run.mismatch() is None


def test_too_few_events_in_the_tail_are_inconclusive_however_large_the_gain():
    tuned = listing(0.1, objective=P99, promotion={"samples": 300})
    noise = np.random.default_rng(0)
    result = Batched(tuned, lambda x, _: {"y": x + noise.normal(0, 0.01)}).run().result

    assert (result.promoted, result.verdict.code) == (False, "too_few_in_tail")
    assert "needs 1,000 events of each arm" in result.verdict.reason
    assert any("Set promotion.samples to at least 1,000" in caution for caution in tuned.cautions)


def test_a_few_lucky_users_do_not_pass_for_a_better_percentile():
    """Each arm has five users of its own, who differ by chance."""

    def promoted(seed, named):
        noise = np.random.default_rng(seed)
        levels = noise.normal(size=10)

        def system(x, _):
            user = noise.integers(5) + 5 * (x != BASELINE)
            return {"y": 10 + levels[user] + noise.normal(0, 0.2)} | ({"user": int(user)} if named else {})

        tuned = listing(0.1, objective=P99 | {"statistic": "p90"}, sampling={"samples": 3}, promotion={"samples": 300})
        return Batched(tuned, system, seed=seed).run().result.promoted

    assert sum(promoted(seed, named=True) for seed in range(30)) <= 3
    assert sum(promoted(seed, named=False) for seed in range(30)) >= 8


@pytest.mark.parametrize(("shift", "wins"), [(0, False), (1, True)])
def test_whole_milliseconds_tie_without_harm(shift, wins):
    noise = np.random.default_rng(0)
    tuned = listing(0.1, objective=P99 | {"statistic": "p50", "transform": "log"})
    result = (
        Batched(tuned, lambda x, _: {"y": int(noise.choice([1, 4, 4, 4, 9])) - shift * (x != BASELINE)}).run().result
    )

    assert (result.promoted, result.events.rejected, result.verdict.warnings) == (wins, 0, ())
    assert ("fell from 4 to 3" if wins else "stayed at 4") in result.verdict.reason


def test_a_candidate_cannot_win_by_losing_its_slowest_requests():
    noise = np.random.default_rng(0)

    def system(x, _):
        value = 10 * noise.lognormal(0, 0.5)
        return {"y": None if x != BASELINE and value > 22 else value}

    result = Batched(listing(0.1, objective=P99, **SIZES), system).run().result
    assert (result.promoted, result.verdict.code) == (False, "differential_attrition")


def test_a_failure_that_is_reported_as_minus_one_is_no_gain_under_the_log_transform():
    noise = np.random.default_rng(0)
    tuned = listing(0.1, objective=P99 | {"statistic": "p50", "transform": "log"})
    run = Batched(tuned, lambda x, _: {"y": -1 if x != BASELINE and noise.random() < 0.4 else noise.lognormal()}).run()
    assert not run.result.promoted
    assert run.result.trials[0].unscored > 20


def test_a_noisy_tail_of_the_baseline_does_not_mislead_the_search():
    """The baseline's p99 is about 570, give or take 100. The candidates' are 40, 44 and 48."""

    def best(seed):
        noise = np.random.default_rng(seed)

        def system(x, _):
            return {
                "y": noise.exponential(400) if x == BASELINE and noise.random() < 0.04 else noise.normal(36 + 40 * x)
            }

        tuned = listing(
            0.3,
            0.1,
            0.2,
            objective=P99,
            sampling={"samples": 1000},
            promotion={"enabled": False},
            rollout={"steps": [0.5]},
        )
        return Batched(tuned, system, seed=seed).run().result.best["x"]

    assert [best(seed) for seed in range(8)].count(0.1) >= 7


def test_a_long_trial_keeps_a_bounded_sample_and_estimates_from_every_event(monkeypatch):
    monkeypatch.setattr("adaptor.loop.analyze.trial_checks.MAX_EVENTS", 2000)
    monkeypatch.setattr("adaptor.stats.estimation.streaming.EXACT_VALUES", 1000)
    tuned = listing(BASELINE, objective=P99, rollout={"steps": [1.0]}, sampling={"samples": 20_000})
    values = np.random.default_rng(0).lognormal(size=20_000)
    run = Batched(tuned, lambda _, position: {"y": values[position]}).run(lambda run: run.loop.position > 19_000)

    assert len(run.loop.current_trial.checks.sample.events().candidate) < 2200
    assert run.run().result.trials[0].mean == pytest.approx(np.percentile(values, 99), rel=0.003)
    assert run.mismatch() is None


def test_a_long_warm_up_does_not_displace_the_events_that_are_tested(monkeypatch):
    monkeypatch.setattr("adaptor.loop.analyze.trial_checks.MAX_CONFIRMATION_EVENTS", 1000)
    tables = {"sampling": {"samples": 200, "warmup": 2000}, "promotion": {"samples": 200}}
    run = Batched(
        listing(SHORT_TAIL, objective=P99 | {"statistic": "p95"}, rollout={"steps": [0.5]}, **tables), tails()
    ).run()

    assert (run.result.promoted, run.result.verdict.warnings, run.mismatch()) == (True, (), None)
    assert run.of_kind("trial_ended")[-1].candidate.exposed.count >= 2200


def window(noise, scale, requests):
    values = scale * noise.lognormal(0, 0.5, requests)
    return {f"{bound}": int((values <= bound).sum()) for bound in (5, 10, 15, 20, 30, 50, float("inf"))}


@pytest.mark.parametrize(("scale", "code"), [(7, "better"), (10, "not_"), (30, "too_few_in_tail")])
def test_histograms_give_the_percentile_of_all_their_observations(scale, code):
    noise = np.random.default_rng(1)
    sampling = {"samples": 5, "histograms": ["y"]}
    tuned = listing(
        0.1, objective=P99, sampling=sampling, rollout={"steps": [1.0], "stop_worse": False}, promotion={"samples": 20}
    )
    run = Batched(
        tuned, lambda x, _: {"y": window(noise, 10 if x == BASELINE else scale, noise.integers(50, 900))}
    ).run()

    assert run.result.verdict.code.startswith(code)
    assert tuned.cautions == []
    assert run.mismatch() is None


def test_adaptive_samples_wait_for_the_tail():
    noise = np.random.default_rng(0)
    tuned = listing(
        0.1, objective=P99 | {"statistic": "p95"}, sampling={"samples": "adaptive"}, promotion={"enabled": False}
    )
    (trial,) = Batched(tuned, lambda x, _: {"y": noise.normal(100, 1)}).run().result.trials
    assert trial.stop
    assert trial.samples >= 200


def test_watching_sees_a_tail_that_grows_while_the_mean_stays():
    noise = np.random.default_rng(0)

    def system(x, position):
        return {"y": latency(FAST_WITH_A_TAIL if x == SHORT_TAIL and position > 30_000 else x, noise)}

    run = Batched(listing(SHORT_TAIL, objective=P99, watch=True, **SIZES), system)
    run.run(lambda run: run.of_kind("rolled_back") or run.loop.position > 60_000)

    (alarm,) = run.of_kind("alarmed")
    assert (alarm.cause, run.result.configuration) == ("worse", {"x": BASELINE})
    assert 30_000 < alarm.at.position < 40_000
    assert run.mismatch() is None
