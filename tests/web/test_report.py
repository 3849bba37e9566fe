"""`adaptor report`, and the plots of `analyze` and `compare`: what the files say."""

import json
import math
import random
import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import adaptor
from adaptor.core.events import Events
from adaptor.stores import open_store
from adaptor.stores.base import Checkpoint
from dashboards import Read, listed
from systems import COMPLAINTS, System, X, in_process, journal, stored


def report():
    in_process("report", "study.toml", "--output", "out.html")
    return Read(Path("out.html").read_text())


def test_report_gives_the_answer_first_and_draws_what_was_measured():
    system = System(lambda c: 1 + c["x"], complaints=lambda c: 0.3 if c["x"] == 0 else 0.01)
    objective = {"metric": "y", "transform": "log"}
    result = adaptor.run(listed(0.5, 0.0, 0.1, guardrails=COMPLAINTS, objective=objective), system)
    page = report()

    gain = -100 * math.expm1(result.verdict.difference)
    low, high = sorted(-100 * math.expm1(end) for end in result.verdict.interval)
    assert page.text.startswith(f"test Finished {len(system.calls):,} events A better configuration was promoted")
    assert f"y is {gain:.1f}% lower" in page.text
    assert f"With 90% confidence, y is between {low:.1f}% and {high:.1f}% lower" in page.text
    assert "4 trials (1 aborted)" in page.text
    before, after = result.verdict.means
    assert f"The plain mean of y fell from {before:.4g} to {after:.4g} ({1 - after / before:.1%})." in page.text
    assert result.trials[1].reason in page.text

    measured = [event["y"] for call, event in zip(system.calls, system.events, strict=True) if call["x"] == 0.5]
    box = page.trace("s1-boxes", "search")
    assert [box[mark][0] for mark in ("q1", "median", "q3")] == pytest.approx(np.quantile(measured, [0.25, 0.5, 0.75]))
    assert page.trace("s1-boxes", "aborted")["x"] == [2]
    assert page.trace("s1-best", "best so far")["x"] == [1, 3, 3], "the aborted trial measured best, and cannot lead"
    assert page.figures["s1-share"]["data"][0]["y"] == [0.5, 0] * 4
    assert page.figures["s1-interval"]["data"][-1]["x"] == pytest.approx([gain])
    assert page.trace("s1-interval", "min_effect")["x"] == pytest.approx([0.995] * 2, abs=1e-3)


def aborted_by(rail, system):
    """The cost and the boundary at each look."""
    study = listed(0.0, guardrails=[rail], rollout={"steps": [0.5], "stop_worse": False})
    assert adaptor.run(study, system).trials[0].status == "aborted"
    page = report()
    return study, *(np.array(page.trace("s1-rail-1", name)["y"][:-1]) for name in ("candidate", "abort boundary"))


def test_rate_reaches_the_drawn_boundary_just_where_the_trial_was_aborted():
    _, costs, bounds = aborted_by(COMPLAINTS[0], System(complaints=lambda c: 0.3 if c["x"] == 0 else 0.01))
    assert len(costs) > 1
    assert np.flatnonzero(costs >= bounds - 1e-9).tolist() == [len(costs) - 1]


def test_boundary_of_a_mean_is_the_t_tests_at_each_look():
    system = System(lambda c: 1.05 if c["x"] == 0 else 0.9)
    study, costs, bounds = aborted_by({"metric": "y", "limit": 1, "statistic": "mean"}, system)
    values = np.array([event["y"] for x, event in zip(system.xs(), system.events, strict=True) if x == 0])
    for seen, bound in ((values[:10], bounds[0]), (values, bounds[-1])):
        at_the_boundary = stats.ttest_1samp(seen - seen.mean() + bound, 1, alternative="greater")
        assert at_the_boundary.pvalue == pytest.approx(journal(study, "trial_started")[0]["levels"][0])
    assert costs[-1] == pytest.approx(values.mean())
    assert costs[-1] > bounds[-1]


def test_each_situation_has_its_answer_and_a_promotion_outlasts_a_new_search():
    study = listed(0.1, situation={"region": {}})
    for region, slope in (("eu", 1), ("us", -1)):
        system = System(lambda c, slope=slope: slope * c["x"])
        adaptor.run(study, lambda c, region=region, system=system: system(c) | {"region": region})
    assert "was promoted in 1 of 2 situations" in report().text
    adaptor.run(study, lambda c: system(c) | {"region": "us"}, again=True)
    page = report()
    fell = r"y fell from 0\.\d+ to 0\.\d+ \(\d\d\.\d%\)"
    assert re.search(f"region = eu x = 0.1 A better configuration was promoted: {fell}", page.text)
    assert "region = us x = 0.9 The baseline stays" in page.text
    assert {"s1-boxes", "s3-boxes"} <= set(page.figures)

    in_process("rollback", "study.toml", "--situation", "region=eu")
    assert "was promoted in none of 2 situations" in report().text


@pytest.mark.parametrize(("strategy", "names"), [("iris", "x"), ("iris", "xz"), ("active", "xz")])
def test_surface_follows_the_system(strategy, names):
    search = {"strategy": strategy, "budget": 30}
    tables = {"parameters": dict.fromkeys(names, X), "sampling": {"samples": 1}, "promotion": {"enabled": False}}
    adaptor.run(listed(search=search, rollout={"steps": [1.0]}, **tables), lambda c: {"y": 10 * c["x"]})
    page = report()

    assert len(page.trace("s1-surface", "measured")["x"]) == 30
    heights = page.figures["s1-surface"]["data"][0].get("z") or [page.trace("s1-surface", "predicted")["y"]]
    assert np.mean(heights, axis=0)[[0, -1]] == pytest.approx([0, 10], abs=3)


def test_report_stays_small_however_long_the_journal():
    adaptor.run(study := listed(0.1), System())
    (started, _), (ended, _) = journal(study, "trial_started"), journal(study, "trial_ended")
    failed = ended | {"status": "failed", "reason": "<" * 300, "stderr": "<" * 16_000}
    entries = [entry | {"trial": trial} for trial in range(3, 1203) for entry in (started, failed)]
    with closing(open_store(study)) as store:
        documents = list(map(json.dumps, entries))
        store.append("test", Checkpoint(0, 0, Events(), (), len(store.journal("test")), documents))
    page = report()
    assert Path("out.html").stat().st_size < 10_000_000
    assert "of 1,200 trials. The dashboard has them all." in page.text


def test_report_of_a_study_that_has_not_run_and_of_a_killed_one():
    study = listed(0.1, limits={"events": 50})
    assert "has not run yet" in report().text
    assert not Path(".adaptor").exists()
    adaptor.run(study, System())
    assert "The run is down" in report().text
    stored("DELETE FROM journal WHERE entry LIKE '%run_ended%'")
    assert "The run was killed" in (text := report().text)
    assert "No verdict yet: trial 1 may still have 50% of the traffic" in text


@pytest.mark.parametrize(("output", "complaint"), [("study.toml", "not an HTML file"), ("no/out.html", "no folder")])
def test_report_replaces_nothing_but_a_page(output, complaint):
    listed(0.1)
    with pytest.raises(adaptor.InputError, match=complaint):
        in_process("report", "study.toml", "--output", output)
    assert adaptor.load("study.toml").name == "test"


def test_analyze_and_compare_plot_their_trace():
    noise = random.Random(0)
    rows = [(a, b, 10 + 2 * a + 3 * a * (b == "on") + noise.gauss(0, 0.01)) for a in (0, 1) for b in ("off", "on") * 20]
    Path("trace.csv").write_text("a,b,y\n" + "".join(f"{a},{b},{y}\n" for a, b, y in rows))

    printed = in_process("analyze", "trace.csv", "--objective", "y", "--output", "out.html", "--json")
    page = Read(Path("out.html").read_text())
    assert page.figures["m0-ranking"]["data"][0]["x"] == pytest.approx(
        [100 * effect["omega_squared"] for effect in json.loads(printed)["models"][0]["effects"]]
    )
    assert page.figures["m0-shape-1"]["data"][0]["y"] == pytest.approx([10, 13.5], abs=0.01)
    assert page.trace("m0-shape-3", "off")["y"] == pytest.approx([10, 12], abs=0.01)
    assert page.trace("m0-shape-3", "on")["y"] == pytest.approx([10, 15], abs=0.01)

    arms = "--by", "a", "--objective", "y", "--baseline", "1", "--candidate", "0"
    in_process("compare", "trace.csv", *arms, "--output", "out.html")
    page = Read(Path("out.html").read_text())
    assert "“0” is better than “1”" in page.text
    assert [box["q1"][0] for box in page.figures["arms"]["data"]] == pytest.approx([12, 10], abs=0.02)
