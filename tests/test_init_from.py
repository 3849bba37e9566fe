import csv
import itertools
import random
from pathlib import Path

import pytest
from typer.testing import CliRunner

import adaptor
from adaptor.cli import app
from adaptor.errors import InputError
from systems import System

TABLES = {
    "tables/gpu-convolution.csv": ("milliseconds", 7),
    "tables/hsmgp.csv": ("milliseconds", 5),
    "tables/storm-rs.csv": ("latency", 6),
    "tables/storm-wc3.csv": ("latency", 3),
    "tables/x264.csv": ("seconds", 9),
    "crowdnav/weights-grid.csv": ("result", 2),
}


def cli(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def write(rows, path="trace.csv"):
    rows = list(rows)
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(rows[0]), *(row.values() for row in rows)])


def drafted(*options, trace="trace.csv", file="study.toml"):
    said = cli("init", "--from", trace, file, *options)
    return adaptor.load(file), said


def events(count=40):
    noise = random.Random(1)
    for (threads, cache), _ in itertools.product(itertools.product((1, 2, 4), (0, 1)), range(count)):
        yield {"threads": threads, "cache": cache, "wait": 20 / threads - 2 * cache + noise.random()}


@pytest.mark.parametrize("name", TABLES)
def test_it_runs_on_the_reference_tables(name, reference_data):
    study, said = drafted(trace=reference_data / name)
    objective, parameters = TABLES[name]
    with (reference_data / name).open(newline="") as file:
        header = next(csv.reader(file))
    assert (study.objective.metric, study.objective.goal) == (objective, "minimize")
    assert list(study.parameters) == header[:parameters]
    assert "too few events to confirm" in said
    result = adaptor.run(study)
    assert result.best is not None
    assert not result.promoted


def test_a_row_an_event_runs_to_a_promotion():
    noise = random.Random(2)
    write(
        {"": row, "request_id": f"r{noise.random()}", "at": f"2025-01-01T10:{row // 60:02}:{row % 60:02}"}
        | {"ts": 1.75e9 + row, "host": "a", "dropped": int(noise.random() < 0.4)}
        | event
        | {"error": noise.random() < 0.3, "bytes": noise.randrange(10**6), "latency": event["wait"]}
        for row, event in enumerate(events())
    )
    study, said = drafted()
    assert (study.objective.metric, list(study.parameters)) == ("latency", ["threads", "cache"])
    assert (study.sampling.samples, study.promotion.samples) == (20, 20)
    for remark in ("(an id): request_id", "(a timestamp): at, ts", "(constant): host", "dropped, wait, error, bytes"):
        assert remark in said
    result = adaptor.run(study)
    assert (result.promoted, result.configuration) == (True, {"threads": 4, "cache": 1})


def test_a_metric_of_0_and_1_can_be_the_objective():
    noise = random.Random(3)
    write({"converted": int(noise.random() < 0.3), "page": page, "n": n} for n, page in enumerate("ab" * 100))
    study, _ = drafted()
    assert (study.objective.metric, study.objective.goal, study.objective.transform) == (
        "converted",
        "maximize",
        "none",
    )
    assert list(study.parameters) == ["page"]


def test_a_random_search_has_ranges():
    noise = random.Random(4)
    write(
        {"number": n, "rate": 10 ** noise.uniform(-5, -1), "layers": noise.randint(1, 3), "accuracy": noise.random()}
        for n in range(50)
    )
    study, _ = drafted()
    assert {name: each.type for name, each in study.parameters.items()} == {"rate": "float", "layers": "choice"}
    assert study.objective.goal == "maximize"
    assert all(trial.status == "completed" for trial in adaptor.run(study).trials if trial.phase != "confirmation")


def test_options_overrule_the_guesses():
    write(event | {"a, b": event["threads"] * 2, "latency": -event["wait"]} for event in events())
    study, _ = drafted("--objective", "WAIT", "--goal", "maximize", "--parameters", '"a, b"', "--situation", "cache")
    assert (study.objective.metric, study.objective.goal) == ("wait", "maximize")
    assert (list(study.parameters), list(study.situation)) == (["a, b"], ["cache"])
    assert adaptor.run(study).best == {"a, b": 2}


def test_the_baseline_is_the_most_frequent_configuration_or_the_median_one():
    write({"x": x, "y": y} for x, y in [(1, 50), (2, ""), (3, 10), (4, 30), (5, ""), (6, "")])
    study, said = drafted()
    assert (study.baseline, study.parameters["x"].values) == ({"x": 4}, (1, 2, 3, 4, 5, 6))
    assert "y has no value in 3 rows" in said
    assert adaptor.run(study).best == {"x": 3}
    write({"x": x, "y": 10 * x + row / 100} for row, x in enumerate([1, 2, 3] * 4 + [3] * 10))
    assert drafted(file="frequent.toml")[0].baseline == {"x": 3}


def test_awkward_names_and_values_stay_as_they_are():
    names = ['a "b".c', "${HOME}", "größe\\n #1", "two\nlines"]
    values = ["${HOME}", "$${HOME}", "${1}", 'say "hi"', "C:\\new", "a\nb\x7f", "😀"]
    for number, name in enumerate(names):
        trace = f"{number} ${{USER}} 'é'.csv"
        write(({name: value, "${COST} [ms]": row + 0.5} for row, value in enumerate(values * 3)), trace)
        study, _ = drafted(trace=trace, file=f"{number}.toml")
        assert study.objective.metric == "${COST} [ms]"
        assert set(study.parameters[name].values) == set(values)
        assert adaptor.run(study).best == {name: "${HOME}"}


def test_the_readers_options_go_into_the_study():
    Path("trace.csv").write_bytes("größe;zeit\n1;3,5\n2;1,5\nauto;2,5\n".encode("cp1252"))
    with pytest.raises(InputError, match="--labels"):
        drafted("--encoding", "cp1252")
    study, _ = drafted("--encoding", "cp1252", "--labels", "größe")
    assert adaptor.run(study).best == {"größe": "2"}


@pytest.mark.parametrize("values", [["true", "false", "auto"], ["10", "inf", "20"], ["eu", "NA", "us"]])
def test_levels_that_look_like_something_else_can_win(values):
    write({"mode": value, "y": y} for value, y in zip([*values, "n/a"], [3, 1, 2, 0], strict=True))
    assert adaptor.run(drafted()[0]).best == {"mode": values[1]}


def test_the_path_is_relative_to_the_study(monkeypatch):
    Path("data").mkdir()
    Path("studies").mkdir()
    write(events(), "data/trace.csv")
    drafted(trace="data/trace.csv", file="studies/one.toml")
    assert 'path = "../data/trace.csv"' in Path("studies/one.toml").read_text()
    monkeypatch.chdir("data")
    assert adaptor.run(adaptor.load("../studies/one.toml")).promoted


@pytest.mark.parametrize("ending", ["csv", "jsonl.gz", "parquet"])
def test_an_export_gives_back_its_study(ending):
    Path("shop.toml").write_text(
        'name = "shop"\nparameters.x = { type = "float", low = 0.0, high = 1.0, baseline = 0.9 }\n'
        'objective.metric = "q"\nsituation.load.edges = [100]\nsampling.samples = 60\npromotion.samples = 60\n'
        'search = { strategy = "list", configurations = [{ x = 0.2 }, { x = 0.5 }] }\n'
    )
    system, noise = System(), random.Random(5)

    def measure(configuration):
        event = {"latency": noise.random(), "browser": noise.choice("ab"), "load": noise.randint(101, 200)}
        return event | {"q": system(configuration)["y"]}

    adaptor.run(adaptor.load("shop.toml"), measure)
    cli("export", "shop.toml", "-o", f"shop.{ending}")
    study, _ = drafted(trace=f"shop.{ending}")
    assert study.name != "shop"
    assert (study.objective.metric, study.baseline, study.situation["load"].edges) == ("q", {"x": 0.9}, (100,))
    result = adaptor.run(study)
    assert (result.promoted, result.configuration) == (True, {"x": 0.2})


def test_an_export_may_mix_numbers_and_names():
    Path("pool.toml").write_text(
        'name = "pool"\nparameters.size = { type = "choice", values = [1, 2, "auto"], baseline = "auto" }\n'
        'objective.metric = "y"\nsampling.samples = 30\nsearch.strategy = "grid"\n'
    )
    adaptor.run(adaptor.load("pool.toml"), System(lambda c: {1: 2, 2: 1, "auto": 3}[c["size"]]))
    cli("export", "pool.toml", "-o", "trace.csv")
    assert adaptor.run(drafted()[0]).best == {"size": "2"}


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("x,y\n", [], "no (usable )?row"),
        ("x,y\na,b\nc,d\n", [], "looks like a metric. Name one with --objective"),
        ("x,y\n1,2\n1,3\n", [], "looks like a parameter. Name them with --parameters"),
        ("x,wait\n1,2\n2,3\n", ["--objective", "wiat"], "Did you mean 'wait'"),
        ("x,y\n1,2\n2,slow\n", ["--objective", "y"], "line 3"),
        ("a,x,wait\n1,1,2.5\n1,2,3.5\n2,1,4ms\n", [], "line 4: wait is '4ms'"),
        ("x,y\n1,\n2,\n", ["--objective", "y"], "no row with a value for y"),
        ("x,y\n1,2\n2,3\n", ["--objective", "y", "--parameters", "x,y"], "named twice"),
        ("x,y\n1,2\n2,3\n", ["--template", "plain"], "either --template or --from"),
    ],
)
def test_what_cannot_be_drafted_says_why(content, options, message):
    Path("trace.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        drafted(*options)
    assert not Path("study.toml").exists()


def test_it_overwrites_nothing():
    write(events())
    with pytest.raises(InputError, match="exists already"):
        drafted(file="trace.csv")
    with pytest.raises(InputError, match="Name it with --from"):
        cli("init", "--objective", "wait")
