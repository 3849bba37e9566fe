import itertools
from pathlib import Path

import pytest
from pydantic import ValidationError

import adaptor
from systems import System, X, study

QUICK = {"rollout": {"steps": [1.0]}, "sampling": {"samples": 5}, "promotion": {"enabled": False}}
PARAMETERS = {
    "a": {"type": "int", "low": 0, "high": 6, "baseline": 4},
    "b": {"type": "choice", "values": [0, 1, 2, 4, 8], "baseline": 2},
    "max-size": X,
    "codec": {"type": "choice", "values": ["gzip", "zstd"], "baseline": "gzip"},
}
WHOLE = {name: PARAMETERS[name] for name in "ab"}


def constrained(*constraints, parameters=PARAMETERS, search=None, **tables):
    return study(parameters=parameters, search={"constraints": constraints, **(search or {})}, **QUICK, **tables)


def tried(tuned, mean=lambda c: c["a"] + c["b"]):
    return [trial.configuration for trial in adaptor.run(tuned, System(mean, noise=0.01)).trials]


@pytest.mark.parametrize("strategy", ["staged", "bayes", "paper", "factorial", "grid"])
def test_every_strategy_keeps_to_them(strategy):
    tuned = constrained("a + b >= 3", "max-size - a / 10 > 0.2", search={"strategy": strategy, "budget": 9})
    configurations = tried(tuned, lambda c: c["a"] + c["b"] + c["max-size"])

    assert len(configurations) == 9
    assert all(c["a"] + c["b"] >= 3 and c["max-size"] - c["a"] / 10 > 0.2 for c in configurations)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("2 * a - b <= 6", lambda a, b: 2 * a - b <= 6),
        ("b<a", lambda a, b: b < a),
        ("a + b == 6", lambda a, b: a + b == 6),
        ("-a * 2 + 1e1 >= b / 2 - -1", lambda a, b: 10 - 2 * a >= b / 2 + 1),
        ("0.1 * a + 0.1 * b <= 0.6", lambda a, b: a + b <= 6),
        ("2 * (a + b) <= 12", lambda a, b: a + b <= 6),
        ("a * b <= 8", lambda a, b: a * b <= 8),
        ("0.1 * a * b * 3 <= 2.4", lambda a, b: a * b <= 8),
        ("a * b == 8", lambda a, b: a * b == 8),
        ("a != b", lambda a, b: a != b),
        ("a / b >= 2", lambda a, b: b and a / b >= 2),
        ("not a / b < 2", lambda a, b: b and a / b >= 2),
        ("a / b != 1", lambda a, b: b and a != b),
        ("b == 0 or a / b <= 2", lambda a, b: b == 0 or a / b <= 2),
        ("a < 2 or a > 3 and not (b == 1 or b > 4)", lambda a, b: a < 2 or (a > 3 and b in (0, 2, 4))),
    ],
)
def test_grid_holds_exactly_what_they_allow(text, holds):
    configurations = tried(constrained(text, parameters=WHOLE, search={"strategy": "grid", "points": 7}))

    assert [(c["a"], c["b"]) for c in configurations] == [
        pair for pair in itertools.product(range(7), [0, 1, 2, 4, 8]) if holds(*pair)
    ]


NAMED = {
    "codec": {"type": "choice", "values": ["gzip", "zstd", "none"], "baseline": "gzip"},
    "disk.codec": {"type": "choice", "values": ["zstd", "none", 3], "baseline": "zstd"},
    "long": {"type": "bool", "baseline": False},
}


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ('codec != "zstd" or long', lambda codec, disk, long: codec != "zstd" or long),
        ("not long or 'none' == codec", lambda codec, disk, long: not long or codec == "none"),
        ("codec != disk.codec", lambda codec, disk, long: codec != disk),
        ("codec == disk.codec or long == false", lambda codec, disk, long: codec == disk or not long),
        ("not (disk.codec == 3 and long)", lambda codec, disk, long: not (disk == 3 and long)),
    ],
)
@pytest.mark.parametrize("strategy", ["grid", "grasp"])
def test_names_and_bools(strategy, text, holds):
    configurations = tried(constrained(text, parameters=NAMED, search={"strategy": strategy}), lambda c: 1)

    every = itertools.product(["gzip", "zstd", "none"], ["zstd", "none", 3], [False, True])
    assert {tuple(each.values()) for each in configurations} == {each for each in every if holds(*each)}


@pytest.mark.parametrize("strategy", ["staged", "bayes", "paper", "factorial", "iris", "active", "grasp"])
def test_every_strategy_finds_its_way_in_a_thin_curved_region(strategy):
    parameters = {name: {"type": "int", "low": 1, "high": 10_000, "baseline": 1000} for name in "ab"}
    parameters |= {"codec": PARAMETERS["codec"], "max-size": X}
    texts = ["a * b >= 990000 and a * b <= 1010000", 'codec != "zstd" or max-size * a <= 100']
    tuned = constrained(*texts, parameters=parameters, search={"strategy": strategy, "budget": 8})
    configurations = tried(tuned, lambda c: 1 + c["a"] / 1000)

    assert all(990_000 <= c["a"] * c["b"] <= 1_010_000 for c in configurations)
    assert all(c["codec"] != "zstd" or c["max-size"] * c["a"] <= 100 for c in configurations)
    assert len({c["a"] for c in configurations}) > 1


def test_search_moves_along_a_curved_equation():
    parameters = {name: {"type": "int", "low": 1, "high": 400, "baseline": 60} for name in "ab"}
    configurations = tried(constrained("a * b == 3600", parameters=parameters), lambda c: 500 - c["a"])

    assert {c["a"] * c["b"] for c in configurations} == {3600}
    assert max(c["a"] for c in configurations) >= 200


def test_equation_may_bind_floats_with_a_step():
    share = {"type": "float", "low": 0.1, "high": 0.9, "step": 0.1, "baseline": 0.5}
    tuned = constrained("a + b == 1", parameters={"a": share, "b": share}, search={"strategy": "iris"})

    assert sorted(c["a"] for c in tried(tuned)) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]


def test_search_finds_an_optimum_on_the_boundary():
    tuned = constrained("a + b >= 1", parameters=dict.fromkeys("ab", X), search={"budget": 14})
    best = adaptor.run(tuned, System(lambda c: 1 + c["a"] ** 2 + c["b"] ** 2, noise=0.01)).best

    assert 1 <= best["a"] + best["b"] < 1.05
    assert best["a"] == pytest.approx(0.5, abs=0.15)


def test_search_moves_along_an_equality_in_a_large_space():
    parameters = {name: {"type": "int", "low": 0, "high": 300, "baseline": 100} for name in "abc"}
    configurations = tried(constrained("a + b + c == 300", parameters=parameters), lambda c: 400 - c["a"])

    assert {sum(c.values()) for c in configurations} == {300}
    assert max(c["a"] for c in configurations) > 200


def test_default_configuration_is_moved_within_them():
    Path("known.csv").write_text("a,b,y\n0,0,1\n0,8,2\n6,0,3\n6,8,4.1\n")
    tuned = constrained("a + b >= 2", parameters=WHOLE, search={"budget": 1}, knowledge={"traces": ["known.csv"]})

    assert [c["a"] + c["b"] for c in tried(tuned)] == [2]


@pytest.mark.parametrize("strategy", ["staged", "grid"])
def test_replay_leaves_out_the_rows_that_break_them(strategy):
    rows = [f"{a},{b},{a + b + event / 100}" for a in (0, 2, 4) for b in (0, 2) for event in range(20)]
    Path("trace.csv").write_text("\n".join(["a,b,y", *rows]))
    target = {"type": "replay", "path": "trace.csv"}
    result = adaptor.run(constrained("a + b >= 4", parameters=WHOLE, search={"strategy": strategy}, target=target))

    assert {tuple(trial.configuration.values()) for trial in result.trials} == {(2, 2), (4, 0), (4, 2)}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a + b", "needs a comparison"),
        ("1 <= a <= 5", "write a range as"),
        ("a = 4", "single ="),
        ("a <= 9 +", "empty or unfinished"),
        ("a <= 9 or b", "needs a comparison"),
        ("(a <= 9) + b <= 9", "has the result of '<=' where it needs a number"),
        ("codec == zstd", "put it in quotes"),
        ("codec != 'lz4'", "codec is one of 'gzip', 'zstd'"),
        ("a != 'four'", "a is a whole number from 0 to 6"),
        ("a + 'four' <= 1", "has the name 'four' where it needs a number"),
        ("mean(y) <= a", "uses mean, which is measured"),
        ("a / (b - 2) <= 9", "the baseline breaks"),
        ("not max-size * a != 3.6", "cannot bind a float"),
        ("max-size * a <= 3.6 and max-size * a >= 3.6", "is an equation"),
        ("a / 0 <= 9", "divides by zero"),
        ("2 a <= 9", "has 'a' where it cannot stand"),
        ("2 * (a + b <= 30", "empty or unfinished"),
        ("codek <= 1", "Did you mean 'codec'"),
        ("codec <= 1", "needs numbers"),
        ("a - a <= 1", "depends on no parameter"),
        ("a <= 1e999", "too large"),
        ("max-size == 0.9", "cannot bind a float"),
        ("print(a) <= 1", "unknown function 'print'"),
        ("a + b < 6", "the baseline breaks the constraint .* with a = 4, b = 2"),
    ],
)
def test_wrong_constraint_is_named(text, words):
    with pytest.raises(ValidationError, match=rf"search.constraints\[1\].*{words}"):
        constrained("a >= 0", text)


def test_listed_configuration_must_satisfy_them():
    with pytest.raises(ValidationError, match=r"configurations\[1\]: it breaks .* with a = 0, b = 2"):
        constrained("a + b >= 3", search={"strategy": "list", "configurations": [{"a": 1}, {"a": 0}]})


def test_two_inequalities_may_not_form_an_equation_on_floats():
    with pytest.raises(ValueError, match="is an equation"):
        study(parameters={"a": X, "b": X}, search={"constraints": ["a + b <= 1.8", "2 * a + 2 * b >= 3.6"]})
