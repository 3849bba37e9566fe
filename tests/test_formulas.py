"""A formula as the objective, and further metrics that are only recorded."""

import numpy as np
import pytest

import adaptor
from goal_systems import BASELINE, Batched
from systems import X, audit, listing, study

PER_CORE = {"formula": "sum(requests) / sum(cpu)", "goal": "maximize"}


def test_a_ratio_of_sums_is_not_a_mean_of_ratios():
    """0.1 serves its small batches very cheaply and its large ones dearly. 0.5 is a little better at both."""
    noise = np.random.default_rng(0)

    def system(x, _):
        large = noise.random() < 0.5
        cost = {BASELINE: 1.0, 0.5: 0.8, 0.1: 1.5 if large else 0.1}[x] * noise.lognormal(0, 0.1)
        return {"requests": 100 if large else 1, "cpu": (100 if large else 1) * cost, "ratio": 1 / cost}

    run = Batched(listing(0.1, 0.5, objective=PER_CORE), system).run()
    assert run.result.configuration == {"x": 0.5}
    assert run.result.verdict.means == pytest.approx((1, 1.25), rel=0.04)
    assert "sum(requests) / sum(cpu) rose" in run.result.verdict.reason
    assert run.mismatch() is None
    by_mean = listing(0.1, 0.5, objective={"metric": "ratio", "goal": "maximize"})
    assert Batched(by_mean, system).run().result.configuration == {"x": 0.1}


@pytest.mark.parametrize("transform", ["none", "log"])
def test_a_cost_that_grows_with_a_parameter_moves_the_optimum(transform):
    noise = np.random.default_rng(0)
    tuned = study(objective={"formula": "mean(y) + 10 * x", "transform": transform})
    result = adaptor.run(tuned, lambda c: {"y": 1 / (c["x"] + 0.05) + noise.normal(0, 0.1)})

    assert result.promoted
    assert result.configuration["x"] == pytest.approx(10**-0.5 - 0.05, abs=0.08)
    assert result.verdict.means[0] == pytest.approx(1 / 0.95 + 9, abs=0.05)
    assert audit(tuned).ok


def test_a_parameter_alone_can_be_minimised_within_a_guardrail():
    noise = np.random.default_rng(0)
    guardrails = [{"metric": "y", "statistic": "mean", "worse_by": 0.2}]
    tuned = listing(0.1, 0.5, 0.7, objective={"formula": "x"}, guardrails=guardrails)
    result = Batched(tuned, lambda x, _: {"y": noise.normal(20 if x < 0.3 else 10)}).run().result

    assert (result.configuration, result.verdict.warnings) == ({"x": 0.5}, ())
    assert result.trials[0].code == "guardrail"


def test_a_candidate_for_which_the_formula_is_undefined_cannot_win():
    noise = np.random.default_rng(0)
    run = Batched(
        listing(0.1, 0.5, objective=PER_CORE), lambda x, _: {"requests": noise.random(), "cpu": x * (x > 0.2)}
    )
    result = run.run().result

    assert (result.trials[0].status, result.trials[0].code) == ("inconclusive", "untestable")
    assert "division by 0" in result.trials[0].reason
    assert result.configuration == {"x": 0.5}
    assert run.mismatch() is None


def test_a_gauge_that_is_weighted_by_a_count_is_not_taken_for_many_measurements():
    """Each arm's gauge is refreshed every 100 events, and a ratio of sums averages it over the requests."""

    def promoted(seed):
        noise = np.random.default_rng(seed)
        readings = noise.lognormal(0, 0.3, (2, 50))

        def system(x, position):
            requests = int(noise.integers(1, 1000))
            return {"requests": requests, "cpu": requests * readings[int(x != BASELINE), position // 100]}

        tuned = listing(0.1, objective=PER_CORE, sampling={"samples": 3}, promotion={"samples": 60})
        return Batched(tuned, system, seed=seed).run().result.promoted

    assert sum(map(promoted, range(40))) <= 4


def test_a_percentile_at_a_jump_gives_a_formula_no_false_gain():
    """In both arms 5% of the requests time out, so each arm's p95 falls on one side of the jump by chance."""

    def promoted(seed):
        noise = np.random.default_rng(seed)
        tuned = listing(
            0.1, objective={"formula": "p95(y) / p50(y)"}, sampling={"samples": 3}, promotion={"samples": 400}
        )
        return (
            Batched(tuned, lambda *_: {"y": 1000 if noise.random() < 0.05 else noise.lognormal(3, 0.3)}, seed=seed)
            .run()
            .result.promoted
        )

    assert sum(map(promoted, range(50))) <= 4


def test_a_percentile_of_whole_numbers_gives_a_formula_no_certainty_that_it_lacks():
    """The arms take turns on one system, whose level wanders around the step from 5 to 6."""

    def ending(seed):
        noise = np.random.default_rng(seed)
        level = np.repeat(noise.normal(5.5, 0.6, 200), 40)
        tables = {"sampling": {"samples": 3}, "promotion": {"samples": 600, "blocks": 10}, "rollout": {"steps": [1.0]}}
        tuned = listing(0.1, objective={"formula": "p50(y) + 0 * x"}, seed=seed, **tables)
        return Batched(tuned, lambda _, at: {"y": round(noise.normal(level[at], 0.3))}).run().result.verdict.code

    endings = [ending(seed) for seed in range(40)]
    assert (endings.count("better") <= 4, endings.count("inferior")) == (True, 0)


def test_an_event_that_lacks_one_field_counts_in_neither_sum():
    def system(_, position):
        return {"requests": 1000} if position % 4 == 0 else {"requests": 6, "cpu": 2}

    result = Batched(listing(0.1, objective=PER_CORE), system).run().result
    assert (result.trials[0].mean, result.promoted) == (3, False)
    assert result.events.rejected == pytest.approx(result.events.accepted / 3, abs=2)


def test_recorded_metrics_decide_nothing_and_may_be_missing():
    values = np.random.default_rng(0).lognormal(size=(2, 60))
    record = ["cpu", "p90(y)", "sum(y) / sum(cpu)", "x", "absent"]
    tuned = listing(0.1, record=record, rollout={"steps": [1.0]}, promotion={"enabled": False})
    run = Batched(tuned, lambda _, at: {"y": values[0, at]} | ({"cpu": values[1, at]} if at % 2 else {})).run()

    y, cpu = values[0], values[1, 1::2]
    expected = [cpu.mean(), np.percentile(y, 90), y[1::2].sum() / cpu.sum(), 0.1]
    assert run.of_kind("trial_ended")[0].candidate.recorded == pytest.approx(dict(zip(record, expected, strict=False)))
    assert run.result.events.rejected == 0
    assert ["No trial has a value of 'absent'" in note for note in run.result.notes] == [True]


def test_a_throughput_without_a_goal_gets_a_warning():
    assert 'add goal = "maximize"' in study(objective={"metric": "throughput"}).cautions[0]
    assert study(objective={"metric": "throughput", "goal": "minimize"}).cautions == []


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"objective": {}}, "objective: metric is missing"),
        ({"objective": {"metric": "y", "formula": "mean(y)"}}, "instead of metric"),
        ({"objective": {"metric": "y", "statistic": "median"}}, 'objective.statistic: .*"p50" .the median'),
        ({"objective": {"metric": "y", "statistic": "p999"}}, "Write the 99.9th as p99.9"),
        ({"objective": {"formula": "mean(y) + xx"}}, "objective.formula: .*Did you mean 'x'"),
        ({"record": ["y", "sum(y)"]}, r"record\[1\]: .*grows with the number of events"),
        ({"objective": {"formula": "count / seconds"}, "rollout": {"steps": [0.5]}}, r"needs steps = \[1.0\]"),
        ({"sampling": {"histograms": ["y"]}}, "'y' is a histogram, which gives only percentiles"),
        (
            {
                "objective": {"formula": "mean(y) * gc"},
                "parameters": {"x": X, "gc": {"type": "choice", "values": ["g1", "z"], "baseline": "g1"}},
            },
            r'write \(gc == "g1"\)',
        ),
    ],
)
def test_a_wrong_goal_is_refused_with_its_cause(tables, message):
    with pytest.raises(adaptor.InputError, match=message):
        study(**tables)


def test_a_stored_study_cannot_go_on_under_another_statistic():
    adaptor.run(listing(0.1), lambda c: {"y": c["x"]})
    with pytest.raises(adaptor.InputError, match="another objective"):
        adaptor.run(listing(0.1, objective={"metric": "y", "statistic": "p50"}), lambda c: {"y": c["x"]})
