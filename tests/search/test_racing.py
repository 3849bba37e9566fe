"""Searching by events: screening, stages in order of rank, racing, and the smallest change."""

import math
import random
from collections import Counter
from itertools import combinations

import numpy as np
import pytest

import adaptor
from adaptor.search.base import History, TrialOutcome
from adaptor.search.runs import Runs
from adaptor.search.simplification import roundest
from adaptor.search.strategies import staged
from adaptor.stats.summary import Summary
from systems import audit

UNIT = {"type": "float", "low": 0, "high": 1, "baseline": 0.8}


def tuned(width, events=600, name="racing", **tables):
    defaults = {
        "name": name,
        "parameters": {f"x{at}": UNIT for at in range(width)},
        "objective": {"metric": "y"},
        "search": {"events": events},
        "rollout": {"steps": [1.0]},
        "promotion": {"enabled": False},
    }
    return adaptor.Study.model_validate(defaults | tables)


def bowl(noise=0.05, seed=0):
    """Only x0 and x1 matter, and x0 matters more."""
    generator = random.Random(seed)
    return lambda c: {"y": (1 + 2 * (c["x0"] - 0.14) ** 2 + (c["x1"] - 0.3) ** 2) * generator.lognormvariate(0, noise)}


def changes(study, configuration):
    return {name: value for name, value in configuration.items() if value != study.baseline[name]}


def test_a_search_screens_then_follows_the_ranking_and_changes_only_what_matters():
    result = adaptor.run(study := tuned(10, search={"events": 600, "budget": 60}), bowl())
    cells = [each.configuration for each in result.trials if each.phase == "screening"]
    assert (cells[0], len(cells)) == (study.baseline, 12)
    for first, second in combinations(study.parameters, 2):
        assert list(Counter((each[first], each[second]) for each in cells).values()) == [3] * 4
    assert result.trials[12].stage == ["x0"]
    assert sum(each.samples for each in result.trials) <= 600
    best = changes(study, result.best)
    assert best == {"x0": pytest.approx(0.14, abs=0.1), "x1": pytest.approx(0.3, abs=0.15)}
    assert all(value == round(value, 2) for value in best.values())
    assert set(result.model.matters) == {"x0", "x1"}
    assert audit(study).ok


def test_another_ranking_gives_other_trials(monkeypatch):
    def searched(name):
        study = tuned(4, name=name, search={"events": 400, "budget": 30})
        return [each.configuration for each in adaptor.run(study, bowl()).trials if each.phase == "search"]

    usual, ranked = searched("usual"), staged.ranked_subspaces
    monkeypatch.setattr(staged, "ranked_subspaces", lambda model: ranked(model)[::-1])
    assert sum(each in usual for each in searched("reversed")) < len(usual) / 3


def test_the_events_go_to_the_close_rivals():
    means, generator = {"base": 1.3, "bad": 3.0, "good": 1.0, "close": 1.03}, random.Random(0)
    parameters = {"v": {"type": "choice", "values": list(means), "baseline": "base"}}
    study, calls = tuned(0, 3000, parameters=parameters), Counter()

    def system(configuration):
        calls[configuration["v"]] += 1
        return {"y": means[configuration["v"]] * generator.lognormvariate(0, 0.2)}

    assert adaptor.run(study, system).best == {"v": "good"}
    assert min(calls["good"], calls["close"]) > 5 * calls["bad"]


def test_a_search_stops_when_more_is_unlikely_to_pay():
    result = adaptor.run(tuned(2, 40_000), bowl(noise=0.001))
    assert sum(each.samples for each in result.trials) < 4000
    assert bowl(noise=0)(result.best)["y"] < 1.02


@pytest.mark.parametrize("seed", range(4))
def test_rare_cases_do_not_pass_for_a_metric_without_noise(seed):
    rates, generator = {"a": 0.002, "b": 0.002, "c": 0.02, "d": 0.002}, random.Random(seed)
    parameters = {"v": {"type": "choice", "values": list(rates), "baseline": "a"}}
    study = tuned(0, 4000, parameters=parameters, objective={"metric": "y", "goal": "maximize"})
    assert adaptor.run(study, lambda c: {"y": float(generator.random() < rates[c["v"]])}).best == {"v": "c"}


def test_a_change_that_keeps_a_guardrail_is_not_taken_back():
    generator = random.Random(0)

    def system(c):
        return {"y": 1 + c["x0"] + generator.gauss(0, 0.02), "load": 1 + c["x1"] - c["x0"] + generator.gauss(0, 0.02)}

    guardrails = [{"metric": "load", "statistic": "mean", "limit": 1.2}]
    best = adaptor.run(tuned(3, guardrails=guardrails), system).best
    assert best["x0"] < 0.3
    assert best["x1"] - best["x0"] <= 0.2


def test_the_design_is_given_up_where_a_level_keeps_failing():
    def system(c):
        if c["x2"] != 0.8:
            raise RuntimeError("crashed")
        return measure(c)

    measure = bowl()
    result = adaptor.run(tuned(6, search={"events": 400, "budget": 30}), system)
    assert sum(each.status == "failed" for each in result.trials if each.phase == "screening") == 2
    assert result.best["x0"] < 0.4


@pytest.mark.parametrize(
    ("keys", "value", "expected"),
    [
        ({"low": 0, "high": 0.3, "baseline": 0.2}, 0.143721, 0.14),
        ({"low": -5, "high": 5, "baseline": 1}, -0.04, 0),
        ({"low": 0.001, "high": 0.999, "baseline": 0.5}, 0.002, 0.002),
        ({"low": 1e-6, "high": 1, "baseline": 0.1, "log": True}, 0.000312, 0.0003),
        ({"type": "int", "low": 64, "high": 8192, "baseline": 128}, 3043, 3000),
        ({"type": "int", "low": 64, "high": 8192, "baseline": 128, "step": 64}, 3072, 3072),
    ],
)
def test_a_number_is_rounded_to_a_value_that_the_parameter_has(keys, value, expected):
    (parameter,) = tuned(0, parameters={"x": {"type": "float"} | keys}).parameters.values()
    rounded = roundest(parameter, value, 0.015)
    assert (rounded, math.copysign(1, rounded)) == (expected, 1)


@pytest.mark.parametrize("drift", [0.0, 1.0])
def test_the_noise_of_pooled_trials_is_the_variance_of_their_mean(drift):
    generator = np.random.default_rng(0)
    summaries = [Summary.of(generator.normal(generator.normal(0, drift), 1, 3)) for _ in range(1200)]
    trials = [
        TrialOutcome({"x": at % 400}, "search", (), "completed", s, None, False) for at, s in enumerate(summaries)
    ]
    runs = Runs.of(History({}, {"x": 0}, Summary(), (), tuple(trials)))
    assert runs.moderated_noise(np.ones(400)).mean() == pytest.approx(1 / 9 + drift**2 / 3, rel=0.1)


def test_few_events_in_the_search_do_not_shrink_the_test_of_a_candidate_with_rare_stalls():
    generator = random.Random(0)

    def system(c):
        stalls = c["x0"] < 0.5 and generator.random() < 0.005
        return {"y": 5 + 5 * c["x0"] + generator.gauss(0, 1) + 2000 * stalls}

    result = adaptor.run(tuned(1, 60, rollout={"steps": [0.5]}, promotion={}), system)
    assert result.best["x0"] < 0.5
    assert not result.promoted


def test_small_trials_leave_a_region_that_breaks_a_rate():
    generator = random.Random(0)

    def system(c):
        return {"y": 5 + 5 * c["x0"] + generator.gauss(0, 1), "error": generator.random() < 0.2 * (c["x0"] < 0.5)}

    study = tuned(2, guardrails=[{"metric": "error", "limit": 0.05}], search={"events": 600, "budget": 60})
    assert 0.5 <= adaptor.run(study, system).best["x0"] < 0.7


def test_the_verdict_says_that_the_events_ran_out():
    assert "Raise search.events" in adaptor.run(tuned(2, 1), bowl()).verdict.reason
