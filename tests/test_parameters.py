"""Bools, steps and conditional parameters."""

import itertools
import json
import random
import sys
from pathlib import Path

import pytest

import adaptor
from adaptor.search.base import Proposal
from adaptor.search.combinations import Combinations
from adaptor.search.strategies.listed import Listed
from dashboards import served
from systems import System, X, audit, in_process, study, write_study

QUICK = {"rollout": {"steps": [1.0]}, "sampling": {"samples": 5}, "promotion": {"enabled": False}}
STRATEGIES = ["staged", "bayes", "paper", "factorial", "grid", "iris", "active", "grasp"]
POLICY = {"type": "choice", "values": ["lru", "lfu"], "baseline": "lru"}
FLAG = {"type": "bool", "baseline": False}
DECAY = {"type": "int", "low": 1, "high": 10, "baseline": 2, "when": {"policy": ["lfu"]}}
CACHE = {"decay": DECAY, "policy": POLICY}
NESTED = CACHE | {
    "adapt": FLAG | {"when": {"policy": "lfu"}},
    "rate": X | {"when": {"adapt": True}},
    "heap": {"type": "int", "low": 200, "high": 1224, "step": 64, "baseline": 264},
    "share": {"type": "float", "low": 0.1, "high": 0.7, "step": 0.1, "baseline": 0.3, "log": True},
}


def run(parameters, mean, search=None, **tables):
    return adaptor.run(study(parameters=parameters, search=search or {}, **QUICK | tables), System(mean, noise=0.01))


def tried(result):
    return [trial.configuration for trial in result.trials]


def cache(configuration):
    return 2 if configuration["policy"] == "lru" else 1 + abs(configuration["decay"] - 7) / 10


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_keeps_to_steps_and_conditions(strategy):
    configurations = tried(run(NESTED, lambda c: cache(c) + c["rate"] / 5, {"strategy": strategy, "budget": 12}))

    assert len(configurations) == (8 if strategy == "factorial" else 12)
    for each in configurations:
        assert each["policy"] == "lfu" or (each["decay"], each["adapt"]) == (2, False)
        assert each["adapt"] or each["rate"] == 0.9
        assert type(each["adapt"]) is bool
        assert repr(each["heap"]) in map(repr, range(200, 1225, 64))
        assert each["share"] in (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
    assert len({each["decay"] for each in configurations}) > 1


@pytest.mark.parametrize("strategy", ["grid", "iris", "active", "grasp"])
def test_sweep_runs_each_distinct_configuration_once(strategy):
    configurations = tried(run(CACHE, cache, {"strategy": strategy, "budget": 20}))

    expected = [("lfu", decay) for decay in range(1, 11)] + [("lru", 2)]
    assert sorted((each["policy"], each["decay"]) for each in configurations) == expected


@pytest.mark.parametrize("strategy", ["staged", "bayes"])
def test_search_activates_a_parameter_and_tunes_it(strategy):
    result = run(CACHE, cache, {"strategy": strategy, "budget": 12})

    assert result.best == {"policy": "lfu", "decay": 7}
    assert [each["policy"] for each in tried(result)].count("lru") == 1


def test_paper_spends_no_stage_on_an_inactive_parameter():
    result = run(CACHE, lambda c: 3 - cache(c), {"strategy": "paper", "budget": 12})
    last_stage = tried(result)[-4:]

    assert [each["policy"] for each in last_stage] == ["lfu"] * 4
    assert result.best["policy"] == "lru"


def test_factorial_has_one_cell_for_the_inactive_branch_and_reaches_a_middle_value():
    parameters = {
        "threads": {"type": "int", "low": 1, "high": 9, "baseline": 1},
        "pin": FLAG | {"when": {"threads": 4}},
    }
    configurations = tried(run(parameters, lambda c: c["threads"], {"strategy": "factorial", "budget": 4}))

    assert sorted(tuple(each.values()) for each in configurations) == [(1, False), (4, False), (4, True), (9, False)]


def test_list_drops_a_change_of_an_inactive_parameter_but_not_a_repeat():
    listed = [{"decay": 5}, {"decay": 6}, {"policy": "lfu", "decay": 5}, {"policy": "lfu", "decay": 5}]
    configurations = tried(run(CACHE, cache, {"strategy": "list", "configurations": listed}))

    assert [tuple(each.values()) for each in configurations] == [(2, "lru"), (5, "lfu"), (5, "lfu")]


def test_loop_normalises_what_any_strategy_proposes(monkeypatch):
    monkeypatch.setattr(Listed, "propose", lambda *_: [Proposal({"decay": 9, "policy": "lru"}, stage=("decay",))])
    (trial,) = run(CACHE, cache, {"strategy": "list", "configurations": [{}]}).trials

    assert (trial.configuration, trial.stage) == ({"decay": 2, "policy": "lru"}, [])


def test_parameter_gets_no_credit_for_its_parent():
    listed = [{}, *({"policy": "lfu", "decay": decay} for decay in (9, 10, 9, 10, 9, 10, 9))]
    model = run(CACHE, lambda c: 1 + (c["policy"] == "lfu"), {"strategy": "list", "configurations": listed}).model
    effects = {effect.factors: effect for effect in model.effects}

    assert list(effects) == [("policy",), ("decay",)]
    assert (effects["policy",].p < 1e-20, effects["decay",].p > 0.05, effects["decay",].df) == (True, True, 1)
    assert model.defaults == {"policy": "lru"}


def test_combinations_are_the_distinct_normalised_configurations():
    parameters = {"both": DECAY | {"when": {"adapt": [True], "heap": [200, 264]}}} | NESTED
    tuned = study(parameters=parameters)
    levels = {"both": [1, 3], "decay": [1, 5, 9], "policy": ["lru", "lfu"], "adapt": [False, True]}
    levels |= {"rate": [0.0, 1.0], "heap": [200, 264, 328], "share": [0.1]}
    product = (dict(zip(levels, row, strict=True)) for row in itertools.product(*levels.values()))

    listed = sorted(tuple(each.values()) for each in Combinations(levels, tuned.conditions))
    assert listed == sorted({tuple(tuned.complete(each).values()) for each in product})


def write_trace():
    noise = random.Random(0)
    rows = [("lru", field, 2) for field in ("", "1", "7", "n/a", "99")] + [("lfu", "3", 1), ("lfu", "4", 3)]
    lines = [f"{policy},{decay},{y + noise.gauss(0, 0.01)}" for policy, decay, y in [*rows, ("lfu", "", 0)] * 10]
    Path("trace.csv").write_text("\n".join(["policy,decay,y", *lines]))


def test_trace_as_knowledge_pools_the_rows_of_an_inactive_parameter():
    write_trace()
    result = run(CACHE, cache, {"budget": 1}, knowledge={"traces": ["trace.csv"]})

    assert result.model.events == 70 + 5
    assert result.notes == ["Left out 10 rows of trace.csv: decay is missing."]


def test_replay_pools_the_rows_of_an_inactive_parameter():
    write_trace()
    tables = QUICK | {"search": {"strategy": "grid"}, "target": {"type": "replay", "path": "trace.csv"}}
    result = adaptor.run(study(parameters=CACHE, **tables))

    assert sorted(tuple(each.values()) for each in tried(result)) == [(2, "lru"), (3, "lfu"), (4, "lfu")]
    assert [note for note in result.notes if "left out" in note] == [
        "trace.csv: left out 10 rows where decay is missing."
    ]


@pytest.mark.parametrize("name", ["test", "earlier"])
def test_trials_from_before_the_condition_are_pooled(name):
    flat = {"decay": DECAY | {"when": {}}, "policy": POLICY}
    listed = [{"decay": 1}, {"decay": 10}, {"policy": "lfu"}]
    run(flat, cache, {"strategy": "list", "configurations": listed}, name=name)
    knowledge = {} if name == "test" else {"studies": [name]}
    model = run(CACHE, cache, {"strategy": "list", "configurations": [{}]}, knowledge=knowledge).model

    assert ([effect.factors for effect in model.effects], model.events) == ([("policy",)], 20)


def test_command_line_predicts_and_refuses_an_inactive_change():
    tables = {"name": "s", "parameters": NESTED, "objective": {"metric": "y"}, "search": {"budget": 6}}
    tuned = write_study(tables | QUICK)
    adaptor.run(tuned, System(cache, noise=0.01))
    plain, changed = (
        json.loads(in_process("predict", "study.toml", *words, "--json"))["predictions"][0]
        for words in (["adapt=false"], ["decay=9"])
    )

    assert changed == plain | {"note": "decay is inactive unless policy is lfu"}
    with pytest.raises(adaptor.InputError, match="rate is inactive unless adapt is true and policy is lfu"):
        in_process("propose", "study.toml", "policy=lfu,rate=0.5")
    with pytest.raises(adaptor.InputError, match="a whole number from 200 to 1224 in steps of 64"):
        in_process("propose", "study.toml", "heap=256")
    in_process("report", "study.toml", "--output", "report.html")
    assert "estimated only where active" in Path("report.html").read_text()
    assert audit(tuned).ok


def test_dashboard_s_form_offers_bools_and_steps():
    tuned = study(parameters=NESTED, search={"strategy": "iris", "budget": 8}, **QUICK)
    adaptor.run(tuned, System(cache, noise=0.01))
    with served(tuned) as web:
        page = web.get("/").text

    assert "<option value='true'>true</option>" in page
    assert 'min="200" max="1224" step="64"' in page
    assert 'min="0.1" max="0.7" step="0.1"' in page


def test_program_gets_bools_and_steps_as_they_are_written():
    parameters = {"on": FLAG, "share": {"type": "float", "low": 0.1, "high": 0.3, "step": 0.1, "baseline": 0.1}}
    script = "import sys; print(*sys.argv[1:], file=open('calls', 'a'))"
    target = {"type": "command", "run": [sys.executable, "-S", "-c", script, "{on}", "{share}"]}
    tables = QUICK | {"sampling": {"samples": 1}, "objective": {"metric": "seconds"}, "search": {"strategy": "grid"}}
    adaptor.run(study(parameters=parameters, target=target, **tables))

    expected = [f"{on} {share}" for on in ("false", "true") for share in ("0.1", "0.2", "0.3")]
    assert Path("calls").read_text().splitlines() == expected


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (
            {"decay": DECAY | {"when": {"polcy": "lfu"}}},
            r"decay.when: 'polcy' is not a parameter. Did you mean 'policy'",
        ),
        ({"decay": DECAY | {"when": {"policy": ["arc"]}}}, r"decay.when.policy: has 'arc', .* one of 'lru', 'lfu'"),
        ({"decay": DECAY | {"when": {"policy": []}}}, "is empty"),
        ({"decay": DECAY | {"when": {"policy": [["lfu"]]}}}, r"decay.when: policy should have a value or a list"),
        ({"decay": DECAY | {"when": "policy"}}, "decay.when: should be a dictionary"),
        ({"decay": DECAY | {"when": {"decay": 2}}}, "cycle, in which decay needs decay"),
        ({"policy": POLICY | {"when": {"adapt": True}}}, "cycle, in which (policy needs adapt|adapt needs policy)"),
        ({"decay": DECAY | {"when": {"share": 0.3}}}, "share is a float"),
        ({"rate": X | {"when": {"adapt": True, "policy": "lru"}}}, "rate.when: it can never be active"),
        ({"adapt": FLAG | {"baseline": "yes"}}, "adapt.baseline: should be a valid boolean"),
        ({"heap": NESTED["heap"] | {"baseline": 256}}, r"baseline \(256\) must be low .* as 200 and 264 are"),
        ({"share": NESTED["share"] | {"high": 0.75}}, r"high \(0.75\) must be low .* as 0.7 and 0.8 are"),
        ({"heap": NESTED["heap"] | {"step": 0}}, "heap.step"),
        ({"heap": NESTED["heap"] | {"step": 0.5}}, "heap.step"),
        ({"heap": NESTED["heap"] | {"step": 2048}}, "at most high minus low"),
        ({"share": NESTED["share"] | {"step": 1e-300}}, "too small"),
    ],
)
def test_wrong_parameter_is_named(changed, message):
    with pytest.raises(adaptor.InputError, match=message):
        study(parameters=NESTED | changed)


def test_definition_without_the_new_keys_is_the_same_study():
    tuned = study(parameters={"x": X, "policy": POLICY, "n": {"type": "int", "low": 1, "high": 4, "baseline": 1}})
    stored = tuned.definition()
    for parameter in stored["parameters"].values():
        parameter.pop("when")
        parameter.pop("step", None)

    assert adaptor.Study.from_definition(stored).definition() == tuned.definition()
