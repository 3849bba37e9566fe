"""The trade-off view in Chromium, and what its commands and buttons do."""

import itertools
import json
import random
import subprocess
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect

import adaptor
from adaptor.stats.pareto import pareto_front
from adaptor.web.figures.trade_offs import most_telling
from adaptor.web.views.trade_offs import Point, propose_command
from dashboards import confirm, listed, refreshed, served
from systems import X, eventually, in_process, journal

AWKWARD = """-XX:A=1,x=2 <img src=x> $(echo no) it's "%{x}" """.strip()
MODES = "small", "fast", AWKWARD, "wasteful", "broken"
# For each mode: y, memory and tps. The baseline has (5, 500, 100).
LEVELS = dict(
    zip(
        ("plain", *MODES),
        [(5, 500, 100), (6, 100, 90), (1, 900, 300), (3, 300, 50), (4, 950, 400), (0, 1, 999)],
        strict=True,
    )
)


def study_of_modes(**tables):
    return listed(
        parameters={
            "mode": {"type": "choice", "values": ["plain", *MODES], "baseline": "plain"},
            "x": X | {"when": {"mode": ["small"]}},
        },
        search={"strategy": "list", "configurations": [{"mode": mode} for mode in MODES]},
        guardrails=[{"metric": "error", "limit": 0.1}],
        rollout={"steps": [0.5], "stop_worse": False},
        record=["memory", "tps", "p90(y)"],
        **tables,
    )


def system(seed=0):
    noise = random.Random(seed)

    def measure(configuration):
        y, memory, tps = LEVELS[configuration["mode"]]
        return {"y": y + noise.gauss(0, 0.1), "memory": memory, "tps": tps, "error": configuration["mode"] == "broken"}

    return measure


def front(page):
    return page.locator(".front tbody b")


def choose(page, **labels):
    for name, label in labels.items():
        page.locator(f".trade-offs [name={name.replace('_', '-')}]").select_option(label=label)


def drawn(page, name):
    """The points that Plotly has drawn for a trace."""
    plot = page.locator(".trade-offs .plot")
    plot.scroll_into_view_if_needed()
    is_current = """plot => {
        const heights = (data) => JSON.stringify(data.map((trace) => trace.y));
        return plot.data && heights(plot.data) === heights(JSON.parse(plot.dataset.figure).data);
    }"""
    eventually(lambda: plot.evaluate(is_current))
    return next(each for each in plot.evaluate("plot => plot.data") if each["name"].startswith(name))


def words_of(command):
    """The arguments, as a real shell splits them."""
    script = f'adaptor() {{ printf "%s\\0" "$@"; }}; {command}'
    return subprocess.run(["sh", "-c", script], capture_output=True, text=True, check=True).stdout.split("\0")[:-1]


def test_report_plots_any_two_metrics_and_its_command_proposes_the_trial(page):
    study = study_of_modes(promotion={"enabled": False})
    result = adaptor.run(study, system())
    in_process("report", "study.toml")
    page.set_viewport_size({"width": 360, "height": 800})
    page.goto(Path("report.html").absolute().as_uri())

    assert page.locator("[name=x] option").all_inner_texts() == [
        "y mean",
        "error rate",
        "memory mean",
        "tps mean",
        "p90(y)",
    ]
    choose(page, y="memory mean")
    expect(front(page)).to_have_text(["Trial 2", "Trial 3", "Trial 1"])
    assert drawn(page, "Pareto")["y"] == [900, 300, 100]
    assert drawn(page, "Pareto")["x"] == [result.trials[place].mean for place in (1, 2, 0)]
    assert (drawn(page, "other")["y"], drawn(page, "baseline")["y"]) == ([950], [500])
    assert drawn(page, "aborted")["y"] == [1], "it is the best on both, but it did harm"
    commands = page.locator(".front code").all_inner_texts()
    assert commands[::2] == ["adaptor propose study.toml mode=fast", "adaptor propose study.toml mode=small x=0.9"]
    assert page.locator(".trade-offs :is(img, .front button)").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    choose(page, y="tps mean")
    expect(page.locator("[name=y-sign]")).to_have_value("-1")
    expect(front(page)).to_have_text(["Trial 2", "Trial 4"])
    choose(page, x="memory mean")
    expect(front(page)).to_have_text(["Trial 1", "Baseline", "Trial 2", "Trial 4"])
    choose(page, y_sign="lower is better")
    expect(front(page)).to_have_text(["Trial 1", "Trial 3"])

    in_process(*words_of(commands[1]))
    assert journal(study, "queued")[-1]["jobs"][0]["configuration"] == result.trials[2].configuration


def test_dashboard_keeps_the_axes_and_a_proposal_must_still_win_on_the_objective(page):
    study = study_of_modes()
    assert adaptor.run(study, system()).configuration["mode"] == "fast"
    with served(study) as web:
        page.goto(str(web.base_url))
        choose(page, y="memory mean")
        expect(page.locator(".front tbody tr").first).to_contain_text("It is the baseline now: mode = fast.")
        choose(page, x="tps mean", y="memory mean")
        expect(page.locator(".front")).to_contain_text("A rollback to baseline 0 restores it: mode = plain.")
        choose(page, x="y mean")
        expect(page.locator("#trade-offs")).to_contain_text("Being better on another metric does not count.")
        confirm(page, "Propose: Trial 3", "in the queue")
        result = adaptor.run(study, system(1))
        assert [trial.configuration["mode"] for trial in result.trials if trial.by_hand] == [AWKWARD]
        assert result.configuration["mode"] == "fast"

        # The proposal has a search of its own, and is shown beside the trials before it.
        expect(page.locator("#trials")).to_contain_text("by hand")
        refreshed(page)
        expect(page.locator(".trade-offs [name=y]")).to_have_value("2")
        assert set(drawn(page, "Pareto")["y"]) == {900, 300, 100}
        assert drawn(page, "baseline")["y"] == [500, 900]

    # As the page advises: against the earlier baseline, it wins.
    in_process("rollback", "study.toml")
    in_process("propose", "study.toml", f"mode={AWKWARD}")
    assert adaptor.run(study, system(2)).configuration["mode"] == AWKWARD


def test_recorded_metrics_and_inactive_parameters_in_the_result():
    result = adaptor.run(study_of_modes(), system())
    assert result.to_dataframe()["recorded.memory"].tolist() == [100, 900, 300, 950, 1, 900]
    trial = json.loads(in_process("status", "study.toml", "--json"))["trials"][1]
    assert trial["recorded"] == {"memory": 900, "tps": 300, "p90(y)": pytest.approx(1.128, abs=0.05)}
    assert (trial["control_recorded"]["memory"], trial["inactive"]) == (500, ["x"])
    printed = in_process("status", "study.toml")
    assert "recorded: memory 900, tps 300" in printed
    assert "(inactive)" in printed
    assert "mode = fast, x" not in printed + result._repr_html_()


def test_front_is_every_point_that_no_other_dominates():
    x, y = np.random.default_rng(0).integers(0, 12, (2, 60)).astype(float)
    y -= x
    x[:3] = np.nan
    dominated = [((x <= a) & (y <= b) & ((x < a) | (y < b))).any() for a, b in zip(x, y, strict=True)]
    assert pareto_front(x, y).tolist() == (~np.array(dominated) & ~np.isnan(x)).tolist()
    assert not pareto_front(x[:3], y[:3]).any()


def test_a_long_search_is_thinned_without_losing_any_front():
    values = np.random.default_rng(0).normal(size=(2000, 3))
    points = [Point(trial, "", {}, row, 1) for trial, row in enumerate(values.tolist())]
    shown, has_every_front = most_telling(points, 300)
    assert (len(shown), has_every_front) == (300, True)
    for (x, y), sign in itertools.product(itertools.permutations(values.T, 2), (1, -1)):
        assert set(np.flatnonzero(pareto_front(x, sign * y))) <= {each.trial for each in shown}
    assert not most_telling(points, 10)[1]


def test_command_for_unusual_names():
    command = propose_command(Path.cwd() / "my study.toml", {"-Xmx": 2, "on": True})
    assert words_of(command) == ["propose", "--", "my study.toml", "-Xmx=2", "on=true"]
    assert propose_command(None, {"a": "two\nlines"}) is None
