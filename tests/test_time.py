"""`min_seconds` and `warmup_seconds`, on the real clock and on a simulated one."""

import csv
import json
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import adaptor
from adaptor.core.events import Events
from adaptor.loop.analyze import trial_checks
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.analyze.checks import levels_at
from adaptor.loop.analyze.cost_check import look_level
from adaptor.loop.machine import Loop
from adaptor.study.guardrail import Guardrail
from adaptor.study.sections import Limits
from systems import X, audit, command, command_json, even_draw, in_process, journal, listing, write_study


class Simulation:
    """A system with `rate` events a second. `measure` gets x, and the seconds since x last came into use."""

    def __init__(self, study, measure, rate=100, silence=None):
        self.loop, self.measure, self.rate = Loop(Analyzer()), measure, rate
        self.now, self.since, self.entries = 0, {}, []
        self.loop.open_round(study, [], [], [], 0)
        self.loop.start(Limits(silence=silence), study.watch, 0)

    def run(self, seconds=10_000):
        loop, end = self.loop, self.now + seconds
        while loop.running and self.now < end:
            loop.sent(None, self.now)
            if loop.wants_plan:
                loop.plan(self.now)
                continue
            arms = [loop.directive.arm_at(even_draw(self.now * self.rate + each)) for each in range(self.rate)]
            self.since = {x: self.since.get(x, self.now) for x in {arm.configuration["x"] for arm in arms}}
            served = [(arm, self.measure(x := arm.configuration["x"], self.now - self.since[x])) for arm in arms]
            served = [(json.dumps(event).encode(), arm.tag) for arm, event in served if event]
            self.now += 1
            loop.observe(Events([body for body, _ in served], [tag for _, tag in served]), self.now)
            loop.tick(self.now)
        self.entries += loop.drain()
        return self

    def of_kind(self, kind):
        return [entry for entry in self.entries if entry.kind == kind]

    @property
    def durations(self):
        pairs = zip(self.of_kind("trial_started"), self.of_kind("trial_ended"), strict=False)
        return [ended.at.time - started.at.time for started, ended in pairs]


@pytest.fixture
def noisy():
    noise = np.random.default_rng(0)
    return lambda mean: {"y": mean + noise.normal(0, 0.1), "bad": False}


@pytest.mark.parametrize("steps", [[0.2, 0.5], [1.0]])
def test_trials_last_their_time_and_not_much_longer(noisy, steps):
    tables = {"sampling": {"samples": 20, "min_seconds": 200}, "rollout": {"steps": steps}}
    tuned = listing(0.1, promotion={"samples": 40, "blocks": 4, "min_seconds": 400}, **tables)
    run = Simulation(tuned, lambda x, _: noisy(x), rate=20).run()
    assert 200 <= run.durations[0] <= 204
    assert 400 <= run.durations[-1] <= 412
    assert run.loop.state.baseline == {"x": 0.1}


def test_slow_events_still_fill_the_samples(noisy):
    tuned = listing(0.1, sampling={"samples": 90, "min_seconds": 3}, promotion={"enabled": False})
    (ended,) = Simulation(tuned, lambda x, _: noisy(x), rate=2).run().of_kind("trial_ended")
    assert ended.candidate.plain.count == 90


@pytest.mark.parametrize(("seconds", "winner"), [(0, 0.1), (60, 0.9)])
def test_a_leak_is_promoted_only_without_a_minimum_time(noisy, seconds, winner):
    tuned = listing(0.1, sampling={"samples": 60, "min_seconds": seconds})
    assert Simulation(tuned, lambda x, age: noisy(x + (x == 0.1) * age / 25)).run().loop.state.baseline == {"x": winner}


@pytest.mark.parametrize(("seconds", "winner"), [(0, 0.9), (20, 0.1)])
def test_a_cold_cache_loses_only_without_a_warm_up(noisy, seconds, winner):
    tuned = listing(0.1, sampling={"samples": 60, "warmup_seconds": seconds})
    run = Simulation(tuned, lambda x, age: noisy(x + 5 * (x == 0.1 and age < 20))).run()
    assert run.loop.state.baseline == {"x": winner}


@pytest.mark.parametrize(("min_seconds", "status"), [(10, "aborted"), (200, "completed")])
def test_errors_in_the_warm_up_count_against_the_whole_trial(noisy, min_seconds, status):
    sampling = {"samples": 30, "warmup_seconds": 10, "min_seconds": min_seconds}
    tuned = listing(0.1, sampling=sampling, guardrails=[{"metric": "bad", "limit": 0.1}], promotion={"enabled": False})
    run = Simulation(tuned, lambda x, age: noisy(x) | {"bad": x == 0.1 and age < 10}).run()
    assert run.of_kind("trial_ended")[0].status == status


def test_a_slow_measurement_that_began_in_the_warm_up_is_not_scored(noisy):
    tables = {"rollout": {"steps": [1.0]}, "promotion": {"enabled": False}}
    tuned = listing(0.1, sampling={"samples": 3, "warmup_seconds": 25}, **tables)
    run = Simulation(tuned, lambda x, age: age % 20 == 19 and noisy(x + 50 * (age - 19 < 25)), rate=1).run()
    assert run.of_kind("trial_ended")[0].candidate.plain.mean < 1


def test_a_guardrail_aborts_long_after_the_samples_are_in(noisy):
    tuned = listing(0.1, sampling={"samples": 30, "min_seconds": 600}, guardrails=[{"metric": "bad", "limit": 0.1}])
    run = Simulation(tuned, lambda x, age: noisy(x) | {"bad": x == 0.1 and age > 100}).run()
    assert run.of_kind("trial_ended")[0].status == "aborted"
    assert 100 < run.durations[0] < 130


@pytest.mark.parametrize("planned", [10, 600])
def test_false_aborts_stay_within_alpha_far_beyond_the_planned_events(planned):
    """The looks get sparser here as the count grows, where neighbouring looks are nearly the same test."""
    guardrail, runs = Guardrail(metric="bad", limit=0.12), 4000
    counts = np.unique(np.geomspace(1, 1e7, 3000).astype(int)) * 10
    hits = np.random.default_rng(0).binomial(np.diff(counts, prepend=0), 0.12, (runs, len(counts))).cumsum(axis=1)
    level = look_level(listing(0.1), guardrail, planned)
    aborted = (hits > stats.binom.isf(levels_at(counts, planned, level), counts, 0.12)).any(axis=1).sum()
    assert stats.binomtest(aborted, runs, 0.05, alternative="greater").pvalue > 0.05
    assert (hits > stats.binom.isf(level, counts, 0.12)).any(axis=1).mean() > 0.1


@pytest.mark.parametrize("silence", [90, 900])
def test_a_candidate_that_goes_silent_does_not_complete(noisy, silence):
    tuned = listing(0.1, sampling={"samples": 20, "min_seconds": 300}, rollout={"steps": [0.5]})
    run = Simulation(tuned, lambda x, age: None if x == 0.1 and age > 5 else noisy(x), 20, silence).run()
    (ended,) = run.of_kind("trial_ended")
    assert (ended.status, ended.code) == ("inconclusive", "no_data")
    assert run.durations[0] <= silence + 10


def test_time_on_hold_does_not_count_and_earlier_time_is_kept(noisy):
    tables = {"rollout": {"steps": [0.5]}, "promotion": {"enabled": False}}
    tuned = listing(0.1, sampling={"samples": 20, "min_seconds": 200, "warmup_seconds": 10}, **tables)
    run = Simulation(tuned, lambda x, _: noisy(x), rate=10).run(135)
    run.loop.hold("an outage", run.now)
    run.run(1000).loop.hold(None, run.now)
    assert run.run().durations == [135 + 1000 + 10 + 80 + 1]


def test_a_long_confirmation_is_tested_on_a_sample_of_its_whole_time(noisy, monkeypatch):
    monkeypatch.setattr(trial_checks, "MAX_EVENTS", 2000)
    tuned = listing(0.1, promotion={"samples": 50, "min_seconds": 200})
    run = Simulation(tuned, lambda x, age: noisy(x + (x == 0.1) * age / 200)).run()
    ended = run.of_kind("trial_ended")[-1]
    assert ended.verdict.better
    assert ended.verdict.difference == pytest.approx(ended.candidate.plain.mean - ended.control.plain.mean, abs=0.03)
    (warning,) = ended.verdict.warnings
    assert 900 < int(warning.split()[7].replace(",", "")) < 2100


def test_a_promotion_warms_up_before_it_is_watched(noisy):
    tables = {"guardrails": [{"metric": "bad", "limit": 0.1}], "watch": True}
    run = Simulation(listing(0.1, sampling={"samples": 60, "warmup_seconds": 30}, **tables), lambda x, _: noisy(x))
    while not run.run(1).of_kind("promoted"):
        assert run.now < 200
    run.measure = lambda x, _: noisy(x) | {"bad": True}
    assert not run.run(25).of_kind("alarmed")
    assert run.run(10).of_kind("alarmed")


def test_a_real_run_resumes_audits_exports_and_replays():
    tables = {"name": "test", "parameters": {"x": X}, "objective": {"metric": "y"}, "rollout": {"steps": [1.0]}}
    tables |= {"search": {"strategy": "list", "configurations": [{"x": 0.1}]}}
    tables |= {"sampling": {"samples": 5, "warmup_seconds": 0.2, "min_seconds": 0.5}, "promotion": {"blocks": 5}}
    noise, calls = np.random.default_rng(0), []

    def measure(configuration):
        time.sleep(0.002)
        calls.append((time.time(), configuration["x"]))
        return {"y": configuration["x"] + noise.normal(0, 0.01)}

    adaptor.run(write_study(tables | {"limits": {"events": 5}}), measure)
    tuned = write_study(tables)
    assert adaptor.run(tuned, measure).promoted
    first_trial = journal(tuned, "trial_ended")[0]
    assert first_trial["at"]["time"] - journal(tuned, "run_started")[1]["at"]["time"] >= 0.7
    assert audit(tuned).ok
    in_process("export", "study.toml", "--output", "events.csv")
    with Path("events.csv").open() as file:
        rows = list(csv.DictReader(file))
    scored = sum(
        each[arm]["plain"]["count"] for each in journal(tuned, "trial_ended") for arm in ("control", "candidate")
    )
    assert len(rows) == len(calls)
    assert sum(not row["adaptor.rejection"] for row in rows) == scored
    replay = {"name": "again", "target": {"type": "replay", "study": "test"}, "promotion": {"enabled": False}}
    replayed = write_study(tables | replay | {"sampling": {"samples": 1, "min_seconds": 9000}}, "replay.toml")
    assert [trial.status for trial in adaptor.run(replayed).trials] == ["completed"]


def test_check_estimates_the_time_and_warns_of_short_live_trials():
    tables = {"name": "test", "parameters": {"x": X}, "objective": {"metric": "y"}}
    tables |= {"search": {"budget": 10}, "promotion": {"blocks": 4}}
    tables |= {"apply": {"type": "command", "run": ["true", "{x}"]}}
    write_study(tables)
    report = command_json("check", "study.toml", "--rate", 50_000)
    assert (report["events"], report["seconds"], report["switches"]) == (10 * 5000 + 2 * 25_000, 2.0, 29)
    assert any("a trial lasts only" in finding for finding in report["findings"])
    write_study(tables | {"sampling": {"min_seconds": 600, "warmup_seconds": 30}, "promotion": {"enabled": False}})
    report = command_json("check", "study.toml", "--rate", 50_000)
    assert report["seconds"] == 10 * 630
    assert not any("Warning" in finding for finding in report["findings"])
    assert "--rate should be" in command("check", "study.toml", "--rate", 0, status=2).stderr


@pytest.mark.parametrize(
    ("sampling", "message"),
    [
        ({"min_seconds": -1}, "sampling.min_seconds"),
        ({"warmup_seconds": float("inf")}, "sampling.warmup_seconds"),
        ({"min_seconds": 5, "samples": "adaptive"}, "min_seconds needs a number of samples"),
    ],
)
def test_wrong_times_are_refused(sampling, message):
    with pytest.raises(adaptor.InputError, match=message):
        listing(0.1, sampling=sampling)
