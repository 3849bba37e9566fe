import math
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import Delaunay

import adaptor
from adaptor.errors import InputError
from adaptor.search.base import History, TrialOutcome
from adaptor.search.registry import strategy_for
from adaptor.stats.summary import Summary
from systems import System, X, audit, study


def iris(parameters=None, tables=None, **search):
    defaults = {"sampling": {"samples": 1}, "promotion": {"enabled": False}, "parameters": parameters or {"x": X}}
    return study(search={"strategy": "iris", **search}, **defaults | (tables or {}))


def whole(low, high, **more):
    return {"type": "int", "low": low, "high": high, "baseline": low, **more}


def outcome(configuration, value):
    if value is None:
        return TrialOutcome(configuration, "search", (), "failed", Summary(), None, True)
    return TrialOutcome(configuration, "search", (), "completed", Summary(1, value), None, False)


def searched(tuned, response, held=None, workers=1, rebuild=False):
    strategy, history = strategy_for(tuned, held), History({}, tuned.baseline, Summary(), (), ())
    while True:
        strategy = strategy_for(tuned, held) if rebuild else strategy
        room = len(history.asked) < strategy.budget and len(history.pending) < workers
        if new := [each.configuration for each in strategy.propose(history)] if room else []:
            history = replace(history, asked=(*history.asked, *new), pending=(*history.pending, *new))
        elif history.pending:
            first, *rest = history.pending
            history = replace(history, trials=(*history.trials, outcome(first, response(**first))), pending=tuple(rest))
        else:
            return history


def points(history):
    return [tuple(each.values()) for each in history.asked]


def xs(history):
    return [each["x"] for each in history.asked]


def load(x):
    return 1 / (1 - 0.95 * x)


def test_a_step_is_found_by_bisection():
    result = adaptor.run(iris(budget=8), system=lambda c: {"y": float(c["x"] > 0.7)})

    tried = [trial.configuration["x"] for trial in result.trials]
    assert tried == [0, 1, 0.5, 0.75, 0.625, 0.6875, 0.71875, 0.70312]


def test_alpha_trades_even_cover_against_the_response():
    assert sorted(xs(searched(iris(budget=9, alpha=1), load))) == list(np.linspace(0, 1, 9))
    assert xs(searched(iris(budget=6, alpha=1), load))[3:] == [0.75, 0.25, 0.875]
    assert xs(searched(iris(budget=6, alpha=0), load))[3:] == [0.75, 0.875, 0.9375]


@pytest.mark.parametrize("alpha", [0, 0.5])
@pytest.mark.parametrize("level", [0.0, 7.0, None])
def test_a_flat_or_failing_response_is_covered_evenly(alpha, level):
    assert sorted(xs(searched(iris(budget=9, alpha=alpha), lambda x: level))) == list(np.linspace(0, 1, 9))


@pytest.mark.parametrize("width", [2, 3])
def test_the_next_point_is_the_centroid_of_the_simplex_with_the_highest_gain(width):
    names, random = "abc"[:width], np.random.default_rng(width)
    tuned = iris(dict.fromkeys(names, X), alpha=0.3, budget=99, initial_points=5)
    rows, values = random.random((15, width)), random.random(15)
    tried = tuple(dict(zip(names, row, strict=True)) for row in rows.tolist())
    history = History({}, tuned.baseline, Summary(), (), tuple(map(outcome, tried, values)), asked=tried)

    def gain(simplex):
        return abs(np.linalg.det(rows[simplex[1:]] - rows[simplex[0]])) ** 0.3 * np.ptp(values[simplex]) ** 0.7

    (proposal,) = strategy_for(tuned, None).propose(history)
    best = max(Delaunay(rows).simplices, key=gain)
    assert list(proposal.configuration.values()) == pytest.approx(rows[best].mean(axis=0), abs=1e-5)


def test_a_linear_guess_starts_from_three_values_of_each_parameter():
    parameters = {"a": whole(1, 100, log=True), "b": {"type": "choice", "values": [64, 1, 2, 8, 4], "baseline": 1}}
    history = searched(iris(parameters), lambda a, b: a * b)

    assert set(points(history)[:9]) == set(product((1, 10, 100), (1, 4, 64)))
    assert len(set(points(history))) == 24


GUESS = [{"x": 0, "y": 1}, {"x": 0.8, "y": 2}, {"x": 1, "y": 5}]


def test_an_educated_guess_is_split_into_equal_steps_of_the_response():
    history = searched(iris(guess=GUESS, initial_points=5, budget=5), load)

    assert sorted(xs(history)) == pytest.approx([0, 0.8, 0.8667, 0.9333, 1], abs=1e-3)


def test_knowledge_is_the_guess_unless_that_is_linear():
    Path("model.csv").write_text("x,y\n0,1\n0.8,2\n1,5\n")
    for guess, third in (("knowledge", 0.8667), ("linear", 0.5)):
        tuned = iris(tables={"name": guess, "knowledge": {"traces": ["model.csv"]}}, budget=4, guess=guess)
        assert adaptor.run(tuned, system=System()).trials[2].configuration["x"] == pytest.approx(third, abs=1e-3)


def test_a_guess_in_two_dimensions_places_points_where_it_is_steep():
    history = searched(iris({"x": X, "z": X}, guess=GUESS, budget=12, alpha=0), lambda x, z: x)

    assert set(points(history)[:4]) == set(product((0, 1), repeat=2))
    assert all(0.79 < x < 1 for x in xs(history)[4:9])


SWITCH = {"type": "choice", "values": ["on", "off"], "baseline": "on"}


@pytest.mark.parametrize(
    ("parameters", "constraints", "size"),
    [
        ({"a": whole(1, 12, log=True)}, [], 12),
        ({"a": whole(1, 5), "b": whole(1, 4)}, [], 20),
        ({"a": whole(1, 5), "b": SWITCH}, [], 10),
        ({"a": whole(1, 5), "b": whole(1, 5)}, ["a + b <= 6"], 15),
        ({"a": whole(1, 7), "b": whole(1, 7)}, ["a == b"], 7),
        ({"a": {"type": "choice", "values": [3], "baseline": 3}}, [], 1),
    ],
)
def test_a_space_smaller_than_the_budget_is_measured_once_in_full(parameters, constraints, size):
    history = searched(iris(parameters, budget=50, constraints=constraints), lambda a, b=0: a**3, workers=3)

    assert len(points(history)) == len(set(points(history))) == size


def test_the_corners_that_a_constraint_makes_come_first():
    corner = X | {"baseline": 0.1}
    history = searched(iris({"a": corner, "b": corner}, constraints=["a + b <= 1.3"]), lambda a, b: a * b)

    assert set(map(tuple, np.round(points(history)[:5], 2))) == {(0, 0), (0, 1), (1, 0), (1, 0.3), (0.3, 1)}
    assert len(set(points(history))) == 24
    assert all(a + b <= 1.3 for a, b in points(history))


def test_a_replay_is_mapped_among_the_configurations_that_it_holds():
    held = [{"a": a, "b": b} for a, b in np.random.default_rng(1).random((25, 2)).tolist()]
    history = searched(iris({"a": X, "b": X}, budget=40), lambda a, b: a * b, held)

    assert sorted(points(history)) == sorted(tuple(each.values()) for each in held)


def test_twelve_dimensions_are_all_spanned():
    history = searched(iris({f"x{n}": X for n in range(12)}, budget=20), lambda **c: sum(c.values()) ** 2)
    rows = np.array(points(history))

    assert len(np.unique(rows, axis=0)) == 20
    assert np.linalg.matrix_rank(rows[:15] - rows[0]) == 12
    assert np.allclose(rows[15] * 13, np.round(rows[15] * 13), atol=1e-3)


def test_pending_trials_lie_in_different_simplices():
    tuned = iris(budget=20)
    strategy, history = strategy_for(tuned, None), searched(iris(budget=5), load)
    while proposals := strategy.propose(history):
        history = replace(history, pending=(*history.pending, proposals[0].configuration))

    assert [each["x"] for each in history.pending] == [0.9375, 0.25, 0.625, 0.8125]


def test_it_is_rebuilt_from_the_history_alone():
    tuned = iris({"a": whole(1, 9), "b": whole(1, 9)}, budget=22)

    def response(a, b):
        return math.exp(a - b)

    assert searched(tuned, response, workers=2) == searched(tuned, response, workers=2, rebuild=True)


def test_a_persons_trials_count_and_their_dropped_jobs_stay_dropped():
    tuned, history = iris(), searched(iris(budget=3), lambda x: x)
    added = replace(history, trials=(*history.trials, replace(outcome({"x": 0.1}, 9.0), by_hand=True)))
    dropped = replace(added, dropped=({"x": 0.3},))

    assert strategy_for(tuned, None).propose(added)[0].configuration == {"x": 0.3}
    assert strategy_for(tuned, None).propose(dropped)[0].configuration["x"] not in (0, 0.1, 0.3, 0.5, 1)


def test_it_finds_the_edge_of_a_failing_region_and_keeps_out():
    tried = xs(searched(iris(budget=16), lambda x: x if x < 0.7 else None))

    assert [x for x in tried if x >= 0.75] == [1, 0.75]
    assert max(x for x in tried if x < 0.7) > 0.65


def test_a_noisy_map_with_a_guardrail_ends_in_a_promotion():
    tables = {"sampling": {"samples": 60}, "promotion": {"samples": 100}}
    tuned = iris(tables=tables | {"guardrails": [{"metric": "complaint", "limit": 0.12}]}, budget=10)
    result = adaptor.run(tuned, system=System(complaints=lambda c: 0.9 * (c["x"] < 0.3)))

    aborted = [trial.configuration["x"] for trial in result.trials if trial.status == "aborted"]
    assert aborted[:2] == [0, 0.25]
    assert not [x for x in aborted if 0 < x < 0.25]
    assert result.promoted
    assert 0.3 <= result.configuration["x"] <= 0.5
    assert audit(tuned).ok


@pytest.mark.parametrize(
    ("search", "message"),
    [
        ({"parameters": {"c": SWITCH | {"values": ["on", "off", "auto"]}}}, "parameters.c: .* between names"),
        ({"guess": [{"x": 0}, {"x": 1}]}, r"guess\[0\]: add y ="),
        ({"guess": [{"x": 0, "y": 1}, {"x": 2, "y": 1}]}, r"guess\[1\]: x = 2 is not among"),
        ({"guess": [{"x": 0, "y": 1}]}, "two configurations"),
        ({"initial_points": 9, "budget": 5}, "at most the budget"),
    ],
)
def test_what_it_cannot_map_is_refused(search, message):
    with pytest.raises(InputError, match=message):
        adaptor.run(iris(**search), system=System())
