"""Percentiles, formulas, floors, relative guardrails and holdbacks, wherever a study is shown."""

import json
import random
import re
from pathlib import Path

import pytest

import adaptor
from dashboards import Read, listed, served
from systems import in_process

GUARDRAILS = [
    {"metric": "tps", "statistic": "mean", "at_least": 50},
    {"metric": "y", "statistic": "p90", "limit": 10},
    {"metric": "cpu", "statistic": "mean", "worse_by": 0.5},
]


def system():
    noise = random.Random(0)

    def measure(configuration):
        x = configuration["x"]
        tps, cpu = noise.gauss(100 if x else 10, 1), noise.gauss(2, 0.05)
        return {"y": (1 + x) * noise.lognormvariate(0, 0.1), "tps": tps, "cpu": cpu}

    return measure


def report():
    in_process("report", "study.toml")
    return Read(Path("report.html").read_text())


@pytest.mark.parametrize("transform", ["none", "log"])
@pytest.mark.parametrize(
    ("objective", "label", "named"),
    [
        ({"metric": "y", "statistic": "p90"}, "y p90", ["y", "p90"]),
        ({"formula": "sum(y) / sum(cpu)"}, "sum(y) / sum(cpu)", ["sum(y) / sum(cpu)", "formula"]),
    ],
)
def test_percentile_or_formula_is_never_called_a_mean(objective, label, named, transform):
    result = adaptor.run(listed(1.0, 0.5, 0.1, objective=objective | {"transform": transform}), system())
    page, printed = report(), in_process("status", "study.toml")
    before, after = result.verdict.means
    assert f"A better configuration was promoted: {label} fell from {before:.4g} to {after:.4g}" in page.text
    for text in (page.text, printed):
        assert f"{label} was {result.trials[0].mean:.4g} over 200 events" in text
        assert f"With 90% confidence, {label} is between" in text
    for text in (page.text, printed, result._repr_html_(), json.dumps(page.figures)):
        assert not re.findall(
            r"(?i).{0,30}(?:\bmeans?\b(?! none)|averaged|median|Cohen|\bNone\b(?![\".])).{0,30}", text
        )
    assert page.trace("s1-boxes", "search")["y"] == [trial.mean for trial in result.trials[:3]]
    assert (result.objective, [result.harm.metric, result.harm.statistic]) == (label, named)
    predicted = json.loads(in_process("predict", "study.toml", "x=0.1", "--json"))
    assert [predicted["metric"], predicted["statistic"]] == named
    assert in_process("predict", "study.toml", "x=0.1", "--csv").startswith(f"x,{label},")


def test_floors_percentiles_and_relative_guardrails_have_their_own_thresholds():
    study = listed(0.0, 0.1, guardrails=GUARDRAILS)
    assert "The tps mean must be at least 50. The y p90 must be at most 10." in report().text
    result = adaptor.run(study, system())
    page = report()
    assert [trial.status for trial in result.trials] == ["aborted", "completed", "completed"]
    assert page.trace("s1-rail-1", "floor")["y"] == [50, 50]
    assert page.trace("s1-rail-1", "candidate")["y"] == [trial.guardrails["tps mean"] for trial in result.trials]
    assert page.trace("s1-rail-2", "limit")["y"] == [10, 10]
    assert page.trace("s1-rail-3", "limit in that trial")["y"][1:] == pytest.approx([3, 3], abs=0.05)
    assert "It must be at most 50% above the control." in page.text


@pytest.mark.parametrize(("events", "bound"), [(1, "limit 50% above the control"), (150, ", 50% above the control")])
def test_open_trial_shows_each_threshold_once_it_is_known(events, bound):
    study = listed(0.1, guardrails=GUARDRAILS, limits={"events": events})
    adaptor.run(study, system())
    with served(study) as web:
        text = Read(web.get("/").text).text
    assert "floor 50; baseline" in text
    assert f"{bound}; baseline" in text


def test_baseline_under_a_floor_is_noted():
    result = adaptor.run(listed(0.1, guardrails=[GUARDRAILS[0] | {"at_least": 200}]), system())
    assert any(note.startswith("The baseline itself was under the floor: its tps mean was") for note in result.notes)


def test_trial_that_takes_turns_with_the_baseline():
    adaptor.run(listed(0.1, rollout={"steps": [1.0], "blocks": 2}), system())
    page = report()
    assert "in turns with the baseline as its control" in page.text
    assert "Trial 1 gave the next turn to the baseline, as its control." in page.text
    assert "went to 0%" not in page.text
