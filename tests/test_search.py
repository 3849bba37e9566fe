import itertools
import math
import random
from pathlib import Path

import pytest

import adaptor
from systems import COMPLAINTS, System, X, listing, study

FOUR = dict.fromkeys("abcd", X)
QUICK = {"rollout": {"steps": [1.0]}, "sampling": {"samples": 20}, "promotion": {"enabled": False}}
MIXED = {
    "rate": {"type": "float", "low": 1e-5, "high": 1.0, "baseline": 0.5, "log": True},
    "threads": {"type": "int", "low": 1, "high": 16, "baseline": 1},
    "heap": {"type": "choice", "values": [8192, 512, 2048], "baseline": 512},
    "codec": {"type": "choice", "values": ["gzip", "zstd", "lz4"], "baseline": "gzip"},
}


def bowl(c):
    return 4 * (c["a"] - 0.3) ** 2 + 2 * (c["b"] - 0.7) ** 2 + 0.1 * c["c"]


def write_factorial(path, mean, **situations):
    noise = random.Random(0)
    lines = [",".join([*"abcd", *situations, "y"])]
    for values in itertools.product(*[(0, 1)] * 4, *situations.values()):
        row = dict(zip([*"abcd", *situations], values, strict=True))
        lines += [",".join(map(str, [*values, mean(row) + noise.gauss(0, 0.05)])) for _ in range(5)]
    Path(path).write_text("\n".join(lines))


@pytest.mark.parametrize(("budget", "sizes"), [(5, [3, 2]), (12, [3] * 4), (20, [4] * 5)])
def test_paper_divides_its_budget_as_the_paper_does(budget, sizes):
    def slopes(configuration):
        return sum(configuration[name] / 2**rank for rank, name in enumerate("abcdef"))

    corners = [dict(zip("abcdef", each, strict=True)) for each in itertools.product((0, 1), repeat=6)]
    Path("known.csv").write_text(
        "a,b,c,d,e,f,y\n" + "".join(f"{','.join(map(str, [*c.values(), slopes(c)]))}\n" for c in corners)
    )
    search = {"strategy": "paper", "budget": budget}
    tuned = study(parameters=dict.fromkeys("abcdef", X), knowledge={"traces": ["known.csv"]}, search=search, **QUICK)
    stages = itertools.groupby(trial.stage for trial in adaptor.run(tuned, System(slopes)).trials)

    assert [(stage, len(list(trials))) for stage, trials in stages] == [
        ([name], size) for name, size in zip("abcde", sizes, strict=False)
    ]


def test_staged_starts_from_the_defaults_and_moves_one_ranked_subspace_a_stage():
    write_factorial("known.csv", bowl)
    tuned = study(parameters=FOUR, knowledge={"traces": ["known.csv"]}, search={"budget": 7}, **QUICK)
    result = adaptor.run(tuned, System(bowl, noise=0.02))

    first, *rest = result.trials
    assert {trial.phase for trial in result.trials} == {"search"}
    assert [first.configuration[name] for name in "abc"] == [0, 1, 0]
    assert rest[0].stage in (["a"], ["a", "b"])
    assert any("b" in trial.stage and len(trial.stage) < 4 for trial in rest)
    for place, trial in enumerate(rest, 1):
        held = [name for name in "abcd" if name not in trial.stage]
        earlier = [[each.configuration[name] for name in held] for each in result.trials[:place]]
        if trial is rest[-1]:  # It may measure the smallest change, which holds the others at their baseline.
            earlier.append([tuned.baseline[name] for name in held])
        assert [trial.configuration[name] for name in held] in earlier
    assert bowl(result.best) < 0.5 * bowl(first.configuration)


def test_staged_screens_inside_the_budget_when_it_knows_nothing():
    result = adaptor.run(study(parameters=FOUR, search={"budget": 20}, **QUICK), System(bowl, noise=0.02))

    phases = [trial.phase for trial in result.trials]
    assert len(phases) == 20
    assert phases == sorted(phases)
    assert phases[0] == "screening"
    assert bowl(result.best) < 0.1


@pytest.mark.parametrize("budget", [1, 2, 3, 5])
@pytest.mark.parametrize("strategy", ["staged", "bayes", "grid", "factorial"])
def test_tiny_budgets_are_kept(strategy, budget):
    tuned = study(parameters=FOUR, search={"strategy": strategy, "budget": budget}, **QUICK)
    result = adaptor.run(tuned, System(bowl))

    assert len(result.trials) == budget
    assert result.best in [trial.configuration for trial in result.trials]


@pytest.mark.parametrize("strategy", ["staged", "bayes"])
def test_every_kind_of_parameter(strategy):
    def cost(c):
        return (math.log10(c["rate"]) + 3) ** 2 / 4 + (c["threads"] - 11) ** 2 / 50 + (c["codec"] != "zstd")

    system = System(cost, noise=0.02)
    result = adaptor.run(study(parameters=MIXED, search={"strategy": strategy, "budget": 24}, **QUICK), system)

    assert all(type(c["threads"]) is int and 1 <= c["threads"] <= 16 for c in system.calls)
    assert all(1e-5 <= c["rate"] <= 1 and c["heap"] in (512, 2048, 8192) for c in system.calls)
    assert result.best["codec"] == "zstd"
    assert cost(result.best) < 0.3


def test_search_learns_from_aborts():
    system = System(noise=0.02, complaints=lambda c: c["x"] < 0.4)
    result = adaptor.run(study(guardrails=COMPLAINTS, **QUICK), system)

    assert [trial.status for trial in result.trials].count("aborted") <= 6
    assert 0.4 <= result.best["x"] < 0.6


def test_space_smaller_than_the_budget_ends_early():
    parameters = {"x": {"type": "choice", "values": [1, 2, 3], "baseline": 3}}
    result = adaptor.run(study(parameters=parameters, **QUICK), System())

    assert sorted(trial.configuration["x"] for trial in result.trials) == [1, 2, 3]


def test_same_seed_gives_the_same_run():
    runs = [adaptor.run(study(name=name, parameters=FOUR, seed=4), System(bowl)) for name in "AB"]

    assert runs[0].trials == runs[1].trials


def test_grid_tries_every_combination():
    parameters = {name: MIXED[name] for name in ("rate", "codec")}
    tuned = study(parameters=parameters, search={"strategy": "grid", "points": 6}, **QUICK)
    tried = [tuple(trial.configuration.values()) for trial in adaptor.run(tuned, System(lambda _: 1)).trials]

    assert tried == list(itertools.product([1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1], ["gzip", "zstd", "lz4"]))


def test_factorial_adds_rounds_until_enough_effects_are_significant():
    def run(name, noise):
        tuned = study(name=name, parameters=FOUR, search={"strategy": "factorial", "budget": 160}, **QUICK)
        return adaptor.run(tuned, System(lambda c: 3 * c["a"] + 2 * c["b"] + c["c"], noise))

    clear, noisy, hopeless = run("clear", 0.5), run("noisy", 5), run("hopeless", 500)

    assert len(clear.trials) == 16
    assert len(noisy.trials) in range(32, 160, 16)
    assert len(hopeless.trials) == 160
    assert [effect.factors for effect in clear.model.effects[:3]] == [("a",), ("b",), ("c",)]


@pytest.mark.parametrize(("design", "runs"), [("fractional", 16), ("plackett-burman", 12), ("auto", 16)])
def test_smaller_designs(design, runs):
    search = {"strategy": "factorial", "design": design, "budget": 20, "effects": 1}
    result = adaptor.run(study(parameters=dict.fromkeys("abcdefgh", X), search=search, **QUICK), System(bowl))

    assert len(result.trials) == runs
    assert result.model.effects[0].factors == ("a",)


def test_factorial_does_not_run_an_aborted_cell_again():
    system = System(lambda _: 0, complaints=lambda c: c["a"] == c["b"] == 0)
    tuned = study(
        parameters=dict.fromkeys("ab", X),
        guardrails=COMPLAINTS,
        search={"strategy": "factorial", "budget": 10},
        **QUICK,
    )
    statuses = [trial.status for trial in adaptor.run(tuned, system).trials]

    assert (statuses.count("aborted"), len(statuses)) == (1, 10)


def test_knowledge_from_another_study():
    adaptor.run(study(name="sim", parameters=FOUR, search={"strategy": "factorial"}, **QUICK), System(bowl))
    tuned = study(parameters=FOUR, knowledge={"studies": ["sim"]}, search={"budget": 2}, **QUICK)
    first = adaptor.run(tuned, System(bowl)).trials[0]

    assert (first.phase, first.configuration["a"], first.configuration["b"]) == ("search", 0, 1)
    with pytest.raises(adaptor.InputError, match="Did you mean 'sim'"):
        adaptor.run(study(name="other", knowledge={"studies": ["simm"]}), System())


def test_searching_again_knows_its_own_trials():
    tuned = study(parameters=FOUR, **QUICK)
    adaptor.run(tuned, System(bowl))

    assert {trial.phase for trial in adaptor.run(tuned, System(bowl), again=True).trials} == {"search"}


@pytest.mark.parametrize(
    ("variable", "known", "now", "default", "source"),
    [
        ({"edges": [100, 200, 300]}, [50, 350], 150, 0, "most similar situations: load = below 100."),
        ({"edges": [100, 200, 300]}, [50, 350], 250, 1, "most similar situations: load = 300 and above."),
        ({}, ["low", "high"], "odd", 1, "all other situations"),
    ],
)
def test_new_situation_borrows_and_says_so(variable, known, now, default, source):
    write_factorial("known.csv", lambda row: row["a"] if row["load"] == known[0] else 9 - 3 * row["a"], load=known)
    tuned = study(
        parameters=FOUR,
        situation={"load": variable},
        knowledge={"traces": ["known.csv"]},
        search={"budget": 1},
        **QUICK,
    )
    result = adaptor.run(tuned, lambda c: {"y": 1.0, "load": now})

    assert result.trials[0].configuration["a"] == default
    assert source in result.model.notes[0]


def test_knowledge_outside_the_ranges_is_left_out_and_counted():
    Path("known.csv").write_text("x,y\n0,1\n1,2\n7,0\n0.5,\n")
    result = adaptor.run(study(knowledge={"traces": ["known.csv"]}, search={"budget": 1}, **QUICK), System())

    assert sorted(result.notes) == [
        "Left out 1 row of known.csv: x is outside the study's values.",
        "Left out 1 row of known.csv: y is missing.",
    ]


def test_searching_again_remembers_what_was_aborted():
    tuned = study(guardrails=COMPLAINTS, search={"budget": 6}, **QUICK)
    first, second = (adaptor.run(tuned, System(complaints=lambda c: c["x"] < 0.4), again=True) for _ in range(2))

    aborted = [trial.configuration for trial in first.trials if trial.status == "aborted"]
    assert aborted
    assert not [trial for trial in second.trials if trial.configuration in aborted]


def test_most_trials_stay_near_a_baseline_that_is_the_optimum():
    parameters = {"x": {"type": "int", "low": 1, "high": 100, "baseline": 1}}
    result = adaptor.run(study(parameters=parameters, **QUICK), System(noise=0.1))

    assert sum(trial.configuration["x"] < 10 for trial in result.trials) >= 6


@pytest.mark.parametrize("strategy", ["staged", "paper"])
def test_configuration_that_failed_is_not_run_again(strategy):
    parameters = {"x": {"type": "choice", "values": ["a", "b", "c"], "baseline": "a"}}
    tuned = study(parameters=parameters, search={"strategy": strategy}, **QUICK)
    result = adaptor.run(tuned, System(lambda c: {"a": 2, "b": 1}[c["x"]]))

    assert [trial.status for trial in result.trials].count("failed") == 1


def test_configuration_that_was_once_clearly_worse_cannot_win():
    system = System(lambda c: 0.1 if c["x"] == 0.1 and system.xs().count(0.1) <= 60 else 2 - c["x"])
    result = adaptor.run(listing(0.1, 0.1, promotion={"enabled": False}), system)

    assert ([trial.status for trial in result.trials], result.best) == (["completed", "aborted"], None)
