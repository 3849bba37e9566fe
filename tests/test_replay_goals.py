"""Replaying and exporting studies with percentiles, formulas, histograms and a holdback."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import adaptor
from adaptor.errors import InputError
from systems import System, X, audit, in_process, listing, write_study

BOUNDS = (0.25, 0.5, 1.0, 2.0, 4.0, np.inf)


def tables(**more):
    search = {"strategy": "list", "configurations": [{"x": 0.5}, {"x": 0.2}]}
    sizes = {"sampling": {"samples": 40}, "promotion": {"samples": 100}}
    return {"name": "live", "parameters": {"x": X}, "search": search, **sizes, **more}


def replay_of(live, **target):
    """The search is shorter than the live one, so that the recorded rows suffice."""
    sizes = {"sampling": live["sampling"] | {"samples": 10}, "promotion": {"samples": 60}}
    return write_study(live | sizes | {"name": "again", "target": {"type": "replay", **target}}, "replay.toml")


def histograms(seed=0):
    noise = np.random.default_rng(seed)

    def system(configuration):
        ms = noise.exponential(configuration["x"] / 2, 300)
        return {"http": {"ms": {f"{bound:g}".replace("inf", "+Inf"): int((ms <= bound).sum()) for bound in BOUNDS}}}

    return system


@pytest.mark.parametrize("file", ["events.csv", "events.jsonl", "events.parquet"])
def test_an_export_with_histograms_replays_and_audits(file):
    live = tables(objective={"metric": "http.ms", "statistic": "p95"})
    live["sampling"]["histograms"] = ["http.ms"]
    adaptor.run(write_study(live), system=histograms())
    in_process("export", "study.toml", "-o", file)
    again = replay_of(live, path=file)

    assert adaptor.run(again).configuration == {"x": 0.2}
    assert audit(again).ok
    in_process("init", "drafted.toml", "--from", file)
    drafted = adaptor.load("drafted.toml")
    assert (drafted.objective.label, list(drafted.parameters)) == ("http.ms p99", ["x"])
    assert adaptor.run(drafted).best == {"x": 0.2}


def test_nested_histograms_replay_if_the_study_names_them():
    system = histograms()
    Path("t.jsonl").write_text("\n".join(json.dumps({"x": x} | system({"x": x})) for x in [0.9, 0.5, 0.2] * 80))
    live = tables(objective={"metric": "http.ms", "statistic": "p95"})
    with pytest.raises(InputError, match=r'Add histograms = \["http.ms"\]'):
        adaptor.run(replay_of(live, path="t.jsonl"))
    live["sampling"]["histograms"] = ["http.ms"]

    assert adaptor.run(replay_of(live, path="t.jsonl")).configuration == {"x": 0.2}


@pytest.mark.parametrize("source", [{"path": "events.csv"}, {"study": "live"}])
def test_a_replay_serves_every_field_and_the_recorded_seconds(source):
    noise = np.random.default_rng(0)

    def system(configuration):
        seconds = configuration["x"] * noise.uniform(0.9, 1.1)
        return {"extra": 1, "rss": noise.normal(50), "gc": 3, "requests": 10, "adaptor_seconds": seconds}

    live = tables(
        objective={"formula": "sum(requests) / seconds", "goal": "maximize"},
        guardrails=[{"metric": "rss", "statistic": "p50", "worse_by": 0.1}],
        record=["gc"],
    )
    adaptor.run(write_study(live), system=system)
    in_process("export", "study.toml", "-o", "events.csv")
    again = replay_of(live, **source)

    assert adaptor.run(again).configuration == {"x": 0.2}
    assert audit(again).ok
    in_process("export", "replay.toml", "-o", "again.csv")
    recorded, served = pd.read_csv("events.csv"), pd.read_csv("again.csv")
    assert list(recorded)[10:15] == ["requests", "adaptor_seconds", "rss", "gc", "extra"]
    assert set(served["adaptor_seconds"]) < set(recorded["adaptor_seconds"])
    assert set(served["gc"]) == {3}


@pytest.mark.parametrize("source", [{"path": "events.csv"}, {"study": "live"}])
def test_a_recording_without_seconds_is_refused(source):
    adaptor.run(write_study(tables(objective={"metric": "y"})), system=System())
    in_process("export", "study.toml", "-o", "events.csv")

    with pytest.raises(InputError, match="seconds is the sum of adaptor_seconds"):
        adaptor.run(replay_of(tables(objective={"formula": "count() / seconds"}), **source))


@pytest.mark.parametrize("objective", [{"metric": "y", "statistic": "p50"}, {"formula": "sum(y) / sum(n)"}])
def test_a_confirmation_matches_periods_where_the_statistic_drifts(objective):
    noise, late = np.random.default_rng(0), np.arange(4000) >= 1000
    x = np.where(noise.random(4000) < np.where(late, 0.5, 0.05), 0.2, 0.9)
    table = pd.DataFrame(
        {"x": x, "y": noise.normal(np.where(late, 5, 10) + 0.3 * (x == 0.2)), "n": noise.integers(1, 3, 4000)}
    )
    table.to_csv("t.csv", index=False)
    result = adaptor.run(listing(0.2, objective=objective, target={"type": "replay", "path": "t.csv"}))

    assert result.configuration == {"x": 0.9}
    assert any("the level of" in note and "from each period" in note for note in result.notes)


def test_a_holdbacks_events_are_exported_with_their_own_configuration():
    guardrails = [{"metric": "y", "statistic": "mean", "worse_by": 0.1}]
    live = tables(objective={"metric": "y"}, guardrails=guardrails, watch=True, limits={"events": 4000})
    system = System(noise=0.02)
    adaptor.run(write_study(live | {"rollout": {"steps": [0.5]}}), lambda each: system(each) | {"given": each["x"]})
    in_process("export", "study.toml", "-o", "events.csv")
    events = pd.read_csv("events.csv")
    held = events[events["adaptor.tag"].str.contains(".h", regex=False)]

    assert set(zip(held["adaptor.arm"], held["x"], strict=True)) == {("control", 0.9), ("baseline", 0.2)}
    assert held["adaptor.trial"].isna().all()
    assert events["x"].equals(events["given"])
