"""The sweep itself, on spaces and systems of every kind."""

import csv
import itertools
import math
from pathlib import Path
from statistics import mean

import pytest

import adaptor
from systems import System, audit, study


def integers(count, high, low=0):
    return {name: {"type": "int", "low": low, "high": high, "baseline": low} for name in "abcdefghijklmnopqrst"[:count]}


def sweep(parameters, search, **tables):
    defaults = {"sampling": {"samples": 1}, "promotion": {"enabled": False}}
    return study(parameters=parameters, search={"strategy": "grasp", **search}, **defaults | tables)


def bowl(configuration):
    return sum((value - 6) ** 2 for value in configuration.values())


def tried(result):
    jobs = [trial.configuration for trial in result.trials if trial.phase == "search"]
    assert len({tuple(job.values()) for job in jobs}) == len(jobs)
    return jobs


def test_it_finds_the_optimum_among_floats_logs_wide_integers_and_names():
    parameters = {
        "x": {"type": "float", "low": 0.0, "high": 1.0, "baseline": 0.9},
        "rate": {"type": "float", "low": 1e-6, "high": 1.0, "baseline": 1.0, "log": True},
        "size": {"type": "int", "low": 0, "high": 10**12, "baseline": 0},
        "codec": {"type": "choice", "values": ["a", "b", "c", "d"], "baseline": "a"},
        "fixed": {"type": "choice", "values": [7], "baseline": 7},
    }

    def gain(c):
        misses = [c["x"] - 0.3, (math.log10(c["rate"]) + 4) / 6, c["size"] / 10**12 - 0.7]
        return -sum(miss**2 for miss in misses) - 0.2 * (c["codec"] != "c")

    objective, promotion = {"metric": "y", "goal": "maximize"}, {"samples": 30}
    tuned = sweep(parameters, {"budget": 70, "plan": "auto"}, objective=objective, promotion=promotion)
    result = adaptor.run(tuned, System(gain, noise=0.002))
    assert len(tried(result)) == 70
    assert result.promoted
    assert gain(result.configuration) > -0.015
    assert audit(tuned).ok


def test_beta_sets_how_greedy_it_is():
    def late_mean(beta):
        tuned = sweep(integers(3, 9), {"budget": 40, "beta": beta, "neighbours": 0}, name=f"beta-{beta}")
        return mean(map(bowl, tried(adaptor.run(tuned, System(bowl, noise=0)))[20:]))

    assert late_mean(1) < late_mean(0) / 2


def test_a_constructed_job_is_followed_by_its_neighbours():
    tuned = sweep(integers(4, 8), {"budget": 22, "first_jobs": 10, "neighbours": 2})
    jobs = [list(job.values()) for job in tried(adaptor.run(tuned, System(bowl)))]
    assert [math.dist(jobs[at], jobs[at + step]) for at in (10, 13) for step in (1, 2)] == [1, 1, 1, 1]


@pytest.mark.parametrize("search", [{"budget": 100}, {"deadline": 3600}, {"budget": 100, "beta": 1, "plan": "auto"}])
def test_it_runs_all_of_a_small_space_once(search):
    result = adaptor.run(sweep(integers(2, 7), search | {"constraints": ["a + b <= 10"]}), System(bowl, noise=0))
    assert len(tried(result)) == 64 - 10
    assert result.best == {"a": 5, "b": 5}


def test_without_a_budget_or_a_deadline_it_runs_fifty_jobs():
    assert len(tried(adaptor.run(sweep(integers(3, 9), {}), System(bowl)))) == 50


def test_a_space_of_one_job():
    only = {"a": {"type": "choice", "values": ["x"], "baseline": "x"}}
    assert tried(adaptor.run(sweep(only, {}), lambda _: {"y": 1})) == [{"a": "x"}]


def test_one_float_has_enough_values_for_the_budget():
    x = {"x": {"type": "float", "low": 0.0, "high": 10.0, "baseline": 0.0}}
    assert len(tried(adaptor.run(sweep(x, {"budget": 30}), System(bowl)))) == 30
    few = tried(adaptor.run(sweep(x, {"budget": 30, "levels": 3}, name="few"), System(bowl)))
    assert sorted(job["x"] for job in few) == [0, 5, 10]


@pytest.mark.parametrize(
    ("parameters", "constraint", "holds"),
    [
        (integers(20, 10**6), "a + b <= 100000", lambda c: c["a"] + c["b"] <= 100_000),
        (integers(4, 500), "a + b == c", lambda c: c["a"] + c["b"] == c["c"]),
        (integers(10, 9), "a + b + c + d + e + f + g + h + i + j <= 2", lambda c: sum(c.values()) <= 2),
    ],
)
def test_a_huge_space_under_a_tight_constraint(parameters, constraint, holds):
    search = {"budget": 24, "constraints": [constraint], "plan": "auto", "warn_after": 0}
    jobs = tried(adaptor.run(sweep(parameters, search), System(bowl)))
    assert len(jobs) == 24
    assert all(map(holds, jobs))


def test_it_keeps_away_from_failures_and_broken_guardrails():
    def measure(c):
        if c["a"] >= 7:
            raise RuntimeError("out of memory")
        return {"y": -c["a"] - c["b"] + (c["c"] - 4) ** 2 / 4, "memory": c["b"]}

    guardrails = [{"metric": "memory", "statistic": "mean", "limit": 6.5}]
    tuned = sweep(integers(3, 9), {"budget": 60, "plan": "auto"}, guardrails=guardrails)
    result = adaptor.run(tuned, measure)
    assert (result.best["a"], result.best["b"]) == (6, 6)
    # Half of the space is bad, and the objective points into it.
    assert mean(job["a"] >= 7 or job["b"] >= 7 for job in tried(result)[10:]) < 0.4
    assert audit(tuned).ok


def test_a_replay_runs_only_what_the_trace_holds():
    rows = [(a, b, (a * 7 + b) % 10 * 3 / 32) for a, b in itertools.product(range(10), repeat=2) if (a + b) % 3]
    write("trace.csv", [("a", "b", "x", "y"), *((a, b, x, bowl({"a": a, "b": b})) for a, b, x in rows)])
    parameters = integers(2, 9) | {"x": {"type": "float", "low": 0.0, "high": 1.0, "baseline": 0.5}}
    tuned = sweep(parameters, {"budget": 99, "plan": "auto"}, target={"type": "replay", "path": "trace.csv"})
    assert {tuple(job.values()) for job in tried(adaptor.run(tuned))} == set(rows)
    assert audit(tuned).ok


def test_knowledge_takes_the_place_of_the_first_jobs():
    known = [dict(zip("abc", values, strict=True)) for values in itertools.product((0, 2, 4, 6, 8), repeat=3)]
    write("known.csv", [(*"abc", "y"), *((*each.values(), 1000 + bowl(each)) for each in known)])
    tuned = sweep(integers(3, 8), {"budget": 4}, knowledge={"traces": ["known.csv"]})
    assert max(map(bowl, tried(adaptor.run(tuned, System(bowl))))) <= 6


def test_a_resumed_sweep_goes_the_same_way():
    search, system = {"budget": 40, "plan": "auto"}, System(bowl, noise=0)
    whole = adaptor.run(sweep(integers(3, 9), search, name="whole"), system)
    for _ in range(4):
        parts = adaptor.run(sweep(integers(3, 9), search, limits={"events": 11}), system)
    assert tried(parts) == tried(whole)


@pytest.mark.parametrize(
    ("search", "message"),
    [({"good_value": 0}, "good_value .* above 0"), ({"good_value": 1, "good_share": 0.5}, "not both")],
)
def test_a_wrong_bar_for_good_results_is_refused(search, message):
    with pytest.raises((adaptor.InputError, ValueError), match=message):
        adaptor.run(sweep(integers(2, 9), search, objective={"metric": "y", "transform": "log"}), System(bowl))


def write(path, rows):
    with Path(path).open("w", newline="") as file:
        csv.writer(file).writerows(rows)
