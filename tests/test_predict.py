import csv
import io
import json
import math
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import adaptor
from adaptor.cli import app
from adaptor.errors import InputError
from adaptor.search.base import History, TrialOutcome
from adaptor.search.surfaces import surface_of
from adaptor.stats.summary import Summary
from adaptor.stores import open_store
from systems import System, X, study

STUDY = """name = "map"
objective = { metric = "y", transform = "log" }
sampling.samples = 1
promotion.enabled = false
parameters.x = { type = "float", low = 0.0, high = 1.0, baseline = 0.9 }
"""
MODE = 'parameters.mode = { type = "choice", values = ["=fast", "007"], baseline = "007" }\n'
IRIS = 'search.strategy = "iris"\n'


def ran(text, response):
    Path("study.toml").write_text(STUDY + text)
    return adaptor.run(adaptor.load("study.toml"), system=response and (lambda c: {"y": response(**c)}))


def printed(*arguments):
    return CliRunner().invoke(app, ["predict", "study.toml", *arguments], catch_exceptions=False).stdout


def predictions(*arguments):
    return json.loads(printed(*arguments, "--json"))["predictions"]


def history_of(tuned, configurations, summaries):
    pairs = zip(configurations, summaries, strict=True)
    trials = (TrialOutcome(each, "search", (), "completed", summary, None, False) for each, summary in pairs)
    return History({}, tuned.baseline, Summary(), (), tuple(trials))


@pytest.mark.parametrize("strategy", ["iris", "grid"])
def test_it_predicts_on_the_metrics_own_scale(strategy):
    ran(f'search = {{ strategy = "{strategy}", budget = 12 }}', lambda x: 100 / (1 - 0.8 * x))
    (given,), (baseline,) = predictions("x=0.4"), predictions()

    assert given["value"] == pytest.approx(100 / 0.68, rel=0.01)
    assert 135 < given["low"] < 100 / 0.68 < given["high"] < 160
    assert baseline["configuration"] == {"x": 0.9}
    assert "95% interval" in printed("x=0.4")


def test_a_file_is_answered_row_by_row_and_its_text_stays_text():
    ran(MODE + IRIS, lambda x, mode: math.exp(x) * (1 if mode == "007" else 3))
    Path("ask.csv").write_text("X;Mode\n0,25;=fast\n0,5;007\n;007\n", encoding="utf-16")
    output = printed("--file", "ask.csv", "--csv")
    rows = list(csv.DictReader(io.StringIO(output)))

    assert [(row["x"], row["mode"]) for row in rows] == [("0.25", "'=fast"), ("0.5", "'007"), ("0.9", "'007")]
    assert [float(row["y"]) for row in rows] == pytest.approx(np.exp([0.25, 0.5, 0.9]) * [3, 1, 1], rel=0.01)
    Path("again.csv").write_text(output)
    assert printed("--file", "again.csv", "--csv") == output


def test_bad_questions_are_refused_with_their_cause():
    ran(MODE + IRIS + "search.budget = 5", lambda x, mode: 1 + x)
    Path("far.csv").write_text("x\n0.5\n7\n")
    Path("other.csv").write_text("a,b\n1,2\n")
    for arguments, message in (
        (["x=2"], "from 0.0 to 1.0"),
        (["x=nan"], "from 0.0 to 1.0"),
        (["mod=007"], "Did you mean 'mode'"),
        (["mode=7"], "one of '=fast', '007'"),
        (["far.csv"], "use --file"),
        (["x=0", "x=1"], "twice"),
        (["--file", "far.csv"], "far.csv, line 3: x is '7'"),
        (["--file", "far.csv", "x=1"], "both a column"),
        (["--file", "other.csv"], "no column named as a parameter"),
        (["--situation", "a=1"], r"no \[situation\]"),
    ):
        with pytest.raises(InputError, match=message):
            printed(*arguments)


def test_one_trial_is_too_few():
    ran(IRIS + "search.budget = 1", lambda x: 1)

    with pytest.raises(InputError, match="measured 1 configuration: too few"):
        printed()


def test_each_situation_of_a_replay_has_its_surface():
    rows = [f"{x / 10},{users},{(1 + x / 10) * users}" for users in (10, 500) for x in range(11)]
    Path("trace.csv").write_text("\n".join(["x,users,y", *rows]))
    ran(IRIS + 'situation.users.edges = [100]\ntarget = { type = "replay", path = "trace.csv" }', None)
    Path("ask.csv").write_text("x,users\n0.25,900\n0.25,3\n0.75,100 and above\n")

    assert predictions("x=0.25", "--situation", "users=50")[0]["value"] == pytest.approx(12.5, rel=0.01)
    assert [each["value"] for each in predictions("--file", "ask.csv")] == pytest.approx([625, 12.5, 875], rel=0.01)
    with pytest.raises(InputError, match="Name one with --situation"):
        printed("x=0.25")


def test_it_reads_a_study_that_is_running():
    seen = []

    def response(x):
        with closing(open_store(adaptor.load("study.toml"), create=False)) as store:
            if x == 0.25 and store.is_claimed("map"):
                seen.extend(predictions("x=0.1"))
        return math.exp(x)

    ran(IRIS + "search.budget = 5", response)

    assert seen[0]["value"] == pytest.approx(math.exp(0.1))


def test_it_warns_beside_a_failed_trial_and_outside_a_constraint():
    ran(IRIS + 'search.constraints = ["x <= 0.95"]', lambda x: 1 + x if x > 0.3 else math.log(0))

    assert predictions("x=0.05")[0]["note"] == "the nearest trial failed"
    assert "breaks the constraint" in predictions("x=1")[0]["note"]
    assert predictions("x=0.6")[0]["note"] is None
    assert predictions("x=0.05")[0]["sd"] > 10 * predictions("x=0.6")[0]["sd"]


@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_knowledge_gives_the_shape_between_few_trials(goal):
    def response(x):
        return 20 + 10 * math.sin(9 * x)

    Path("known.csv").write_text("x,y\n" + "".join(f"{x / 30},{response(x / 30)}\n" for x in range(31)))
    Path("study.toml").write_text(
        STUDY.replace('transform = "log"', f'goal = "{goal}"')
        + 'knowledge.traces = ["known.csv"]\nsearch = { strategy = "grid", budget = 3 }'
    )
    adaptor.run(adaptor.load("study.toml"), system=System(lambda c: 2 * response(c["x"]), noise=0))

    assert predictions("x=0.2")[0]["value"] == pytest.approx(2 * response(0.2), rel=0.1)


def test_only_the_cubic_spline_overshoots_a_step():
    tried = [{"x": x} for x in (0, 0.5, 0.625, 0.75, 1)]
    lowest = {}
    for spline in ("cubic", "shape-preserving"):
        tuned = study(search={"strategy": "iris", "spline": spline})
        history = history_of(tuned, tried, [Summary(1, float(each["x"] > 0.7)) for each in tried])
        lowest[spline] = surface_of(tuned, None, history).predict([{"x": x / 100} for x in range(101)])[0].min()

    assert lowest["shape-preserving"] == 0
    assert lowest["cubic"] < -0.05


@pytest.mark.parametrize(("strategy", "names", "trials"), [("iris", "a", 40), ("iris", "ab", 60), ("grid", "ab", 1200)])
@pytest.mark.parametrize("samples", [1, 5])
def test_the_interval_holds_the_truth_without_being_useless(strategy, names, trials, samples):
    random, tuned = np.random.default_rng(0), study(parameters=dict.fromkeys(names, X), search={"strategy": strategy})
    rows = random.random((trials + 300, len(names)))
    configurations = [dict(zip(names, row, strict=True)) for row in rows.tolist()]
    truth = np.sin(5 * rows).prod(axis=1)
    summaries = [Summary.of(random.normal(mean, 0.05, samples)) for mean in truth[:trials]]

    surface = surface_of(tuned, None, history_of(tuned, configurations[:trials], summaries))
    value, sd = surface.predict(configurations[trials:])

    assert np.mean(np.abs(value - truth[trials:]) <= 1.96 * sd) >= 0.85
    assert np.median(sd) < 0.12


@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_flat_response_has_a_flat_surface(names):
    tuned = study(parameters=dict.fromkeys(names, X), search={"strategy": "iris"})
    history = history_of(tuned, [dict.fromkeys(names, x) for x in (0, 0.5, 1)], [Summary(1, 4.0)] * 3)

    assert np.ravel(surface_of(tuned, None, history).predict([tuned.baseline])).tolist() == [4, 0]


def test_active_predicts_from_its_knowledge_before_any_trial_has_ended():
    Path("known.csv").write_text("x,y\n" + "".join(f"{x / 40},{1 + x}\n" for x in range(41)))
    text = 'search.strategy = "active"\nknowledge.traces = ["known.csv"]\nsampling.warmup = 5\nlimits.events = 1\n'
    ran(text, lambda x: 1 + 40 * x)
    (given,) = predictions("x=0.5")

    assert given["value"] == pytest.approx(21, rel=0.25)
    assert given["note"] is None
