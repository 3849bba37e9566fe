import math
from dataclasses import replace

import numpy as np
import pytest

import adaptor
from adaptor.search.base import History, SurfaceProvider, TrialOutcome
from adaptor.search.registry import strategy_for
from adaptor.search.strategies.active.strategy import most_informative
from adaptor.stats.anova.model import Cell
from adaptor.stats.summary import Summary
from adaptor.stats.trees import Forest, NormalLeaves
from adaptor.study.situations import hashable_key
from systems import COMPLAINTS, System, X, audit, study

PLANE = {"x": X, "z": X}
STEPS = {"type": "int", "low": 1, "high": 6, "baseline": 1}


def active(search=(), **tables):
    search = {"strategy": "active", "batch": 10, "budget": 60, "repetitions": 5, "particles": 6} | dict(search)
    defaults = {"parameters": PLANE, "sampling": {"samples": 1}, "promotion": {"enabled": False}}
    return study(search=search, **defaults | {"rollout": {"steps": [1.0]}} | tables)


def outcome(configuration, value):
    if value is None:
        return TrialOutcome(configuration, "search", (), "failed", Summary(), None, True)
    return TrialOutcome(configuration, "search", (), "completed", Summary(1, value), None, False)


def empty(tuned):
    return History({}, tuned.baseline, Summary(), (), ())


def proposed(strategy, history):
    return [each.configuration for each in strategy.propose(history)]


def explored(tuned, measure, strategy=None):
    strategy, history = strategy or strategy_for(tuned, None), empty(tuned)
    while batch := proposed(strategy, history):
        trials = (*history.trials, *(outcome(each, measure(each)) for each in batch))
        history = replace(history, trials=trials, asked=(*history.asked, *batch))
    return history


def bowl(configuration):
    return (configuration["x"] - 0.2) ** 2 + (configuration["z"] - 0.3) ** 2 - 1


@pytest.fixture(scope="module")
def midway():
    return explored(active({"budget": 42}), bowl)


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_sampling_leans_toward_good_configurations(goal, sign):
    def good_share(bias):
        tuned = active({"bias": bias}, objective={"metric": "y", "goal": goal})
        return np.mean([each["x"] < 0.25 for each in explored(tuned, lambda c: sign * (10 + c["x"])).asked[30:]])

    assert good_share(8) > 2 * 0.25 > good_share(0)


def test_without_bias_it_samples_where_the_response_changes():
    history = explored(active({"bias": 0}), lambda c: math.sin(40 * c["z"]) * (c["x"] > 0.6))
    assert np.mean([each["x"] > 0.6 for each in history.asked[20:]]) > 0.6


def test_imputing_spreads_a_batch():
    rows, places = np.repeat([[0.0], [1.0]], 4, axis=0), np.repeat([[0.0], [1.0]], 6, axis=0)
    forest = Forest(NormalLeaves(), 1, 2, 10, np.random.default_rng(0))
    forest.learn(rows, np.array([-1.1, -0.9, -1.1, -0.9, 0.88, 1.12, 0.88, 1.12]))
    assert len(set(places[np.argsort(forest.alc(places, np.ones(12)))[-6:], 0])) == 1
    assert 2 <= places[most_informative(forest, places, np.ones(12), np.ones(12), 6)].sum() <= 4


def test_imputed_values_are_unlearned_exactly(midway):
    strategy = strategy_for(active(), None)
    before = strategy.surface(midway).forest
    batch = proposed(strategy, midway)
    proposed(strategy, replace(midway, pending=tuple(batch)))
    after = strategy.surface(midway).forest
    assert len(after.values) == 42
    for name, array in vars(before.trees).items():
        assert np.array_equal(array, getattr(after.trees, name))


def test_a_resumed_search_proposes_the_same():
    tuned, unbroken = active({"batch": 3, "budget": 39}), []

    def measure(configuration):
        return None if configuration["z"] > 0.8 else bowl(configuration)

    whole = explored(tuned, measure)
    for count in (3, 18, 27, 33, 36):
        history = replace(whole, trials=whole.trials[:count], asked=whole.asked[:count])
        unbroken.append(proposed(strategy_for(tuned, None), history) == list(whole.asked[count : count + 3]))
    assert all(unbroken)


def test_corrected_means_are_learnt_again(midway):
    strategy = strategy_for(active(), None)
    strategy.propose(midway)
    changed = replace(midway, trials=(*midway.trials[:-1], outcome(midway.asked[-1], -5.0)))
    assert proposed(strategy, changed) == proposed(strategy_for(active(), None), changed)


def test_pending_trials_send_the_batch_elsewhere():
    tuned = active({"bias": 0}, parameters={"x": X})
    trials = [outcome({"x": x}, (x > 0.5) - 2 + 0.1 * (-1) ** at) for at, x in enumerate(np.linspace(0, 1, 16))]
    for side in (0.0, 0.6):
        pending = tuple({"x": side + x} for x in np.linspace(0.01, 0.39, 30))
        batch = proposed(strategy_for(tuned, None), replace(empty(tuned), trials=tuple(trials), pending=pending))
        assert sum(side <= each["x"] <= side + 0.4 for each in batch) <= 1


def test_nothing_pending_dropped_or_added_by_a_person_is_proposed():
    tuned = active(parameters={"a": STEPS, "b": STEPS})
    grid = [{"a": a, "b": b} for a in range(1, 7) for b in range(1, 7)]
    trials = tuple(replace(outcome(each, each["a"]), by_hand=True) for each in grid[:12])
    history = replace(empty(tuned), trials=trials, pending=tuple(grid[12:24]), dropped=tuple(grid[24:30]))
    strategy = strategy_for(tuned, None)
    assert sorted(map(hashable_key, proposed(strategy, history))) == list(map(hashable_key, grid[30:]))
    assert strategy.surface(history).predict(grid[:1])[0] == pytest.approx(1, abs=0.2)


def test_it_keeps_away_from_failures_even_where_the_best_would_be():
    history = explored(active({"budget": 80}), lambda c: None if c["x"] < 0.3 else c["x"])
    assert np.mean([trial.failed for trial in history.trials[30:]]) < 0.15


def test_a_search_in_which_all_fails_ends_without_a_best():
    tuned = active({"budget": 30})
    history, strategy = explored(tuned, lambda _: None), strategy_for(tuned, None)
    assert (len(history.trials), strategy.recommend(history), strategy.surface(history)) == (30, None, None)


@pytest.mark.parametrize("value", [0.0, 7.3, -1e9])
def test_a_constant_objective(value):
    tuned = active({"budget": 20})
    mean, deviation = strategy_for(tuned, None).surface(explored(tuned, lambda _: value)).predict([tuned.baseline])
    assert mean == pytest.approx(value)
    assert deviation < 1e-9 * max(abs(value), 1)


def test_every_kind_of_parameter_under_constraints():
    parameters = {
        "rate": {"type": "float", "low": 1e-4, "high": 1, "baseline": 0.1, "log": True},
        "a": {"type": "int", "low": 1, "high": 10_000, "baseline": 1},
        "b": {"type": "int", "low": 1, "high": 10_000, "baseline": 9_999, "log": True},
        "name": {"type": "choice", "values": ["p", "q", "r", "s"], "baseline": "p"},
        "fixed": {"type": "choice", "values": [True], "baseline": True},
    }
    tuned = active({"budget": 40, "constraints": ["a + b == 10000"]}, parameters=parameters)
    history = explored(tuned, lambda c: 10 if c["name"] == "q" else 1000)
    assert len(set(map(hashable_key, history.asked))) == 40
    assert all(each["a"] + each["b"] == 10_000 and 1e-4 <= each["rate"] <= 1 for each in history.asked)
    assert 0.2 < np.mean([each["rate"] < 0.01 for each in history.asked]) < 0.8
    strategy = strategy_for(tuned, None)
    assert isinstance(strategy, SurfaceProvider)
    mean, _ = strategy.surface(history).predict([tuned.baseline | {"name": name} for name in "pqr"])
    assert mean == pytest.approx([1000, 10, 1000], rel=0.3)


def test_knowledge_of_this_situation_stands_in_for_the_random_start():
    tuned = active({"budget": 10}, promotion={"enabled": True})
    grid = [{"x": x, "z": z} for x in np.linspace(0, 1, 8) for z in np.linspace(0, 1, 5)]
    here = [Cell({}, each, Summary(1, each["x"] + each["z"] / 10)) for each in grid]
    elsewhere = [Cell({"load": "high"}, each, Summary(1, -9 * each["x"])) for each in grid]
    best, *others = proposed(strategy_for(tuned, None), replace(empty(tuned), knowledge=(*here, *elsewhere)))
    assert best == grid[0]
    assert np.mean([each["x"] for each in others]) < 0.25


@pytest.mark.parametrize(
    "parameters", [{"a": STEPS, "b": STEPS}, {"a": {"type": "choice", "values": [1], "baseline": 1}}]
)
def test_a_run_ends_when_a_small_space_is_used_up(parameters):
    result = adaptor.run(active(parameters=parameters), System(lambda c: sum(c.values()), noise=0))
    assert len({hashable_key(trial.configuration) for trial in result.trials}) == len(result.trials)
    assert len(result.trials) == (36 if "b" in parameters else 1)
    assert result.best == dict.fromkeys(parameters, 1)


def test_a_noisy_run_with_a_guardrail_promotes():
    tuned = active(
        {"budget": 40},
        sampling={"samples": 60},
        promotion={"samples": 200},
        rollout={"steps": [0.5]},
        guardrails=COMPLAINTS,
    )
    result = adaptor.run(tuned, System(complaints=lambda c: 0.9 if c["x"] < 0.3 else 0.01))
    assert result.promoted
    assert 0.3 <= result.configuration["x"] < 0.45
    assert any(trial.status == "aborted" for trial in result.trials)
    assert audit(tuned).mismatch is None


def test_a_replay_tries_only_what_it_holds(tmp_path):
    held = {(x / 20, z / 20) for x in range(20) for z in range(x % 3, 20, 3)}
    lines = [f"{x},{z},{'' if z > 0.8 else x + z + 1}" for x, z in sorted(held)]
    (tmp_path / "table.csv").write_text("\n".join(["x,z,y", *lines]))
    result = adaptor.run(active({"budget": 30}, target={"type": "replay", "path": str(tmp_path / "table.csv")}))
    tried = {(trial.configuration["x"], trial.configuration["z"]) for trial in result.trials}
    assert len(tried) == 30
    assert tried <= held
