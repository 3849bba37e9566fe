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
    ],
)
def test_grid_holds_exactly_what_they_allow(text, holds):
    configurations = tried(constrained(text, parameters=WHOLE, search={"strategy": "grid", "points": 7}))

    assert [(c["a"], c["b"]) for c in configurations] == [
        pair for pair in itertools.product(range(7), [0, 1, 2, 4, 8]) if holds(*pair)
    ]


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
        ("a + b", "needs exactly one of"),
        ("1 <= a <= 5", "write a range as two constraints"),
        ("a = 4", "single ="),
        ("a + <= 9", "empty or unfinished"),
        ("a * b <= 9", "not linear in b"),
        ("1 / a <= 9", "not linear in a"),
        ("a / 0 <= 9", "divides by zero"),
        ("2 a <= 9", "has 'a' where it cannot stand"),
        ("2 * (a + b) <= 30", r"has '\(' where it cannot stand"),
        ("codek <= 1", "Did you mean 'codec'"),
        ("codec <= 1", "needs numbers"),
        ("a - a <= 1", "depends on no parameter"),
        ("a <= 1e999", "too large"),
        ("max-size == 0.9", "cannot bind a float"),
        ("print(a) <= 1", "unknown parameter 'print'"),
        ("a + b < 6", "the baseline breaks the constraint .* with a = 4, b = 2"),
    ],
)
def test_wrong_constraint_is_named(text, words):
    with pytest.raises(ValidationError, match=rf"search.constraints\[1\].*{words}"):
        constrained("a >= 0", text)


def test_listed_configuration_must_satisfy_them():
    with pytest.raises(ValidationError, match=r"configurations\[1\]: it breaks .* with a = 0, b = 2"):
        constrained("a + b >= 3", search={"strategy": "list", "configurations": [{"a": 1}, {"a": 0}]})


@pytest.mark.parametrize(
    ("constraints", "message"), [(["a + b <= 1.8", "2 * a + 2 * b >= 3.6"], "is an equation"), (["a != b"], "!=")]
)
def test_what_no_search_could_follow_is_refused(constraints, message):
    with pytest.raises(ValueError, match=message):
        study(parameters={"a": X, "b": X}, search={"constraints": constraints})
