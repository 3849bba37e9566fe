"""Several candidates at once, against one control."""

import json
import random
from collections import Counter
from contextlib import closing

import numpy as np
import pytest
from rich.console import Console

import adaptor
from adaptor.cli.live import panel
from adaptor.core.events import Events
from adaptor.loop.analyze import trial_checks
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.knowledge import actions
from adaptor.loop.knowledge.tags import CANDIDATE
from adaptor.loop.machine import Loop
from adaptor.queries.cost_estimate import estimate_cost
from adaptor.runtime import background_planner
from adaptor.stores import open_store
from adaptor.stores.journal import read_journal
from adaptor.study.sections import Limits
from dashboards import served
from goal_systems import Batched
from running import SlowSystem, listed, running
from sized_trials import in_turn, script, sized
from systems import COMPLAINTS, System, audit, eventually, in_process, journal, listing, study, write_study

THREE = {"rollout": {"candidates": 3}}
UNCONFIRMED = {"promotion": {"enabled": False}}
DRAWS = [(user + 0.5) / 3000 for user in range(3000)]


def stream(noise=0.1, seed=0):
    """An `x` of 0 draws complaints."""
    draws = random.Random(seed)
    return lambda x, _: {"y": draws.gauss(x, noise), "complaint": draws.random() < (0.6 if x == 0 else 0.02)}


def stored_tags(tuned):
    with closing(open_store(tuned, create=False)) as store:
        return [tag for page in store.events(tuned.name) for tag in page.events.tags], read_journal(store, tuned.name)


def test_a_function_gets_three_candidates_within_each_steps_share_and_their_control_counts_once():
    tuned = listing(0.5, 0.0, 0.2, 0.7, sampling={"samples": 300}, guardrails=COMPLAINTS, **THREE)
    system = System(complaints=lambda c: 0.6 if c["x"] == 0 else 0.02)
    result = adaptor.run(tuned, system)

    assert [trial.status for trial in result.trials] == ["completed", "aborted", *["completed"] * 3]
    assert (result.promoted, result.best) == (True, {"x": 0.2})
    assert [trial.samples for trial in result.trials[:4] if trial.status == "completed"] == [300] * 3
    assert [each["member"] and each["member"]["group"] for each in journal(tuned, "trial_started")] == [
        1,
        1,
        1,
        None,
        None,
    ]
    tags, state = stored_tags(tuned)
    counts = Counter(tags)
    for step, share in ((1, 0.2), (2, 0.5)):
        exposed = counts[f"t1.s{step}.candidate"] + counts[f"t3.s{step}.candidate"]
        assert exposed / (exposed + counts[f"t1.s{step}.control"]) == pytest.approx(share * 2 / 3, rel=0.2)
    controls = [event for event, tag in zip(system.events, tags, strict=True) if tag.endswith("control")]
    search = state.current_search
    assert search.control.count == search.plain_control.count == search.measured({"x": 0.9}).count == len(controls)
    assert search.control.mean == pytest.approx(np.mean([event["y"] for event in controls]))
    assert search.baseline_cost(0).count == len(controls)
    assert search.baseline_cost(0).mean == pytest.approx(np.mean([event["complaint"] for event in controls]))
    shared = sum(count for tag, count in counts.items() if tag.startswith("t1.") and tag.endswith("control"))
    assert result.trials[0].control_samples == result.trials[2].control_samples == shared
    assert audit(tuned).mismatch is None


def test_users_keep_their_candidate_and_those_of_an_aborted_one_return_to_the_control():
    tuned = listing(0.0, 0.5, 0.2, sampling={"samples": 300}, guardrails=COMPLAINTS, **THREE, **UNCONFIRMED)
    seen = []

    def note(run):
        if (split := run.loop.directive.split) and split not in [each.split for each in seen]:
            seen.append(run.loop.directive)

    Batched(tuned, stream(), batch=20).run(note)
    xs = [[each.arm_at(draw).configuration["x"] for draw in DRAWS] for each in seen]
    assert [[own.count(x) for x in (0.0, 0.5, 0.2)] for own in xs] == [
        [100, 100, 100],
        [0, 100, 100],
        [0, 200, 200],
        [0, 500, 500],
    ]
    assert all(len(set(user) - {0.9}) <= 1 for user in zip(*xs, strict=True))


@pytest.mark.parametrize(
    "goals",
    [
        {"guardrails": COMPLAINTS},
        {"objective": {"metric": "y", "statistic": "p50"}, "limits": {"harm": 60}},
        {"guardrails": [{"metric": "y", "statistic": "mean", "worse_by": 0.05}]},
    ],
    ids=["a limit", "a percentile", "a margin"],
)
def test_cuts_of_batches_change_no_decision(goals, monkeypatch):
    monkeypatch.setattr(trial_checks, "MAX_EVENTS", 300)
    tables = {"sampling": {"samples": 150, "warmup": 3}, "rollout": {"steps": [0.3, 0.5], "candidates": 3}}
    run = Batched(listing(0.0, 1.0, 0.85, 0.95, 0.2, **tables, **goals, **UNCONFIRMED), stream(), batch=400).run()
    assert {each.status for each in run.of_kind("trial_ended")} == {"aborted", "completed"}
    assert [run.mismatch(page) for page in (3, 41, 5000)] == [None] * 3


def test_a_member_measures_what_it_would_alone_on_the_same_events(monkeypatch):
    monkeypatch.setattr(trial_checks, "MAX_EVENTS", 300)
    tables = {"sampling": {"samples": 200}, "objective": {"metric": "y", "statistic": "p50"}, **UNCONFIRMED}
    tables["guardrails"] = COMPLAINTS
    group = Batched(listing(0.0, 0.5, rollout={"steps": [0.5], "candidates": 2}, **tables), stream(seed=1)).run()
    alone = Batched(listing(0.0, rollout={"steps": [0.5]}, **tables), None).run(lambda run: run.loop.current_trial)
    alone.loop.observe(group.stream, 0)
    assert alone.loop.drain() == group.of_kind("trial_ended")[:1]


@pytest.mark.parametrize("objective", [{"metric": "y"}, {"metric": "y", "statistic": "p50"}], ids=["mean", "p50"])
def test_the_cap_on_harm_holds_over_the_group(objective):
    tables = {"rollout": {"candidates": 3, "stop_worse": False}, "limits": {"harm": 10}, "objective": objective}
    system = System(noise=0.001)
    result = adaptor.run(listing(1.0, 0.99, 0.98, 0.1, sampling={"samples": 300}, **tables), system)
    assert [trial.code for trial in result.trials] == ["harm_limit"] * 3
    assert 8 < sum(x - 0.9 for x in system.xs()) <= 10


def test_a_failing_candidate_ends_alone_and_a_failing_control_ends_all_without_blame():
    system = System()

    def fails(configuration):
        if configuration["x"] == 0.5 or (configuration["x"] == 0.9 and len(system.calls) > 200 and not failed):
            failed.extend([True] * (configuration["x"] == 0.9))
            raise RuntimeError("down")
        return system(configuration)

    failed, tuned = [], listing(0.5, 0.3, 0.2, 0.1, **THREE)
    result = adaptor.run(tuned, fails)
    ends = [(each["code"], each["harmful"]) for each in journal(tuned, "trial_ended")]
    assert ends[:3] == [("candidate_failed", True), ("baseline_failed", False), ("baseline_failed", False)]
    assert result.best == {"x": 0.1}
    assert audit(tuned).mismatch is None


def test_a_search_in_many_runs_and_one_by_ask_and_tell_equal_an_unbroken_one():
    tables = {"search": {"strategy": "bayes", "budget": 7}, "sampling": {"samples": 12}, **UNCONFIRMED}
    tables["rollout"] = {"steps": [0.2, 0.5], "candidates": 3}
    whole, broken, told = System(), System(), System()
    adaptor.run(study(name="whole", **tables), whole)
    while len(broken.calls) < len(whole.calls):
        adaptor.run(study(name="broken", limits={"events": 47}, **tables), broken)
    with adaptor.Tuner(study(name="told", **tables)) as tuner:
        while trial := tuner.ask():
            tuner.tell(trial, [told(trial.configuration) for _ in range(trial.samples)])
    assert sum(bool(each["member"]) for each in journal(study(name="whole", **tables), "trial_started")) >= 3
    assert whole.calls == broken.calls == told.calls
    assert [audit(study(name=name, **tables)).mismatch for name in ("whole", "broken", "told")] == [None] * 3


@pytest.mark.parametrize("events", [700, 2000])
def test_a_search_by_events_has_groups_by_default_and_counts_their_control_once(events):
    listed = {"strategy": "list", "configurations": [{"x": x / 10} for x in range(8)], "events": events}
    tuned, system = study(search=listed, sampling={}, **UNCONFIRMED), System()
    result = adaptor.run(tuned, system)
    search = stored_tags(tuned)[1].current_search
    assert [each.started.group for each in search.trials] == [1, 1, 1, 4, 4, 4, 7, 7]
    assert 0.9 * events < len(system.calls) <= events
    assert (search.events, search.events_of_ended, search.switch_events) == (len(system.calls), len(system.calls), 0)
    assert result.best == {"x": 0.0}
    assert audit(tuned).mismatch is None


def test_an_operator_sees_each_member_and_aborts_one():
    tuned = listed(0.1, 0.2, 0.3, rollout={"steps": [0.3], "candidates": 3}, sampling={"samples": 10**5})

    def shares():
        return {
            each["trial"]: each["share"] for each in json.loads(in_process("queue", "study.toml", "--json"))["trials"]
        }

    with running(tuned, SlowSystem([0.1, 0.2, 0.3])):
        eventually(lambda: journal(tuned, "trial_started"))
        assert shares() == pytest.approx({1: 0.1, 2: 0.1, 3: 0.1})
        with served(tuned) as web:
            assert web.get("/").text.count("<dt>Share of the traffic</dt><dd>10%") == 3
        in_process("abort", "study.toml", "--trial", 1)
        assert shares() == pytest.approx({2: 0.1, 3: 0.1})
    assert audit(tuned).mismatch is None


def test_the_terminal_shows_each_member():
    run = Batched(listing(0.1, 0.2, guardrails=COMPLAINTS, **THREE), stream(), batch=50).run(lambda run: run.xs)
    console = Console(record=True, width=120)
    console.print(panel(run.loop))
    shown = console.export_text()
    assert all(part in shown for part in ("2 trials against one control", "10% in all", "trial 1   5%", "trial 2   5%"))


def test_the_estimate_of_the_least_time_counts_groups():
    tuned = study(sampling={"samples": 60, "min_seconds": 90}, **THREE, **UNCONFIRMED)
    assert estimate_cost(tuned, trials=7, rate=None).min_seconds == 3 * 90


def test_a_group_waits_through_another_situation_a_pause_and_a_kill():
    tuned = listing(
        0.5, 0.3, 0.2, situation={"busy": {}}, sampling={"samples": 30, "warmup": 2}, **THREE, **UNCONFIRMED
    )
    system = stream()
    run = Batched(tuned, lambda x, at: system(x, at) | {"busy": 100 <= at < 200}, batch=25)
    run.run(lambda run: run.loop.position >= 300)
    for action in (actions.Abort(trial=1), actions.Pause()):
        run.loop.act(action, 0)
    assert run.loop.directive.split is None
    run.entries += run.loop.drain()
    before = run.loop.progress
    run.loop = Loop(Analyzer.restored(run.entries, lambda start: [run.stream[start:]]))
    assert run.loop.progress == before
    run.loop.act(actions.Resume(), 0)
    run.run()
    assert [(each.number, each.code) for each in run.result.trials[:3]] == [
        (1, "operator"),
        (2, "completed"),
        (3, "completed"),
    ]
    assert [each.situation for each in run.result.trials[3:]] == [{"busy": True}] * 3
    assert run.mismatch(7) is None


class Fleet:
    """Drives the loop with clients of which `updated` know groups. A candidate in `silent` gives no events."""

    def __init__(self, updated, silent=(), events_a_second=20):
        self.run = run = Batched(listing(0.5, 0.3, 0.2, 0.1, **THREE, **UNCONFIRMED), None)
        loop, draws, system, now = run.loop, random.Random(0), stream(), 0
        loop.start(Limits(silence=30), False, 0, candidates=3)
        while loop.running:
            while loop.wants_plan:
                loop.plan(now)
            directive, now = loop.directive, now + 1
            arms = [directive.arm_at(draws.random()) for _ in range(events_a_second)]
            if split := directive.split:
                arms = [arm if arm == split.candidate or draws.random() < updated else split.control for arm in arms]
            arms = [arm for arm in arms if arm.configuration["x"] not in silent]
            bodies = [json.dumps(system(arm.configuration["x"], 0)).encode() for arm in arms]
            run.rejections += loop.observe(Events(bodies, [arm.tag for arm in arms]), now)
            run.stream = Events(run.stream.bodies + bodies, run.stream.tags + [arm.tag for arm in arms])
            loop.tick(now)
        run.entries += loop.drain()
        assert run.mismatch() is None
        self.trials = [(each.configuration["x"], each.code) for each in run.result.trials]
        self.notes = [note for note in run.result.notes if "one at a time" in note]


@pytest.mark.parametrize(("updated", "events_a_second"), [(0, 20), (0.02, 20), (0, 4)])
def test_candidates_that_are_not_served_are_tried_again_alone(updated, events_a_second):
    fleet = Fleet(updated, events_a_second=events_a_second)
    tried = [(x, "completed") for x in (0.3, 0.2, 0.1)]
    assert fleet.trials == [(0.5, "completed"), (0.3, "unserved"), (0.2, "unserved"), *tried]
    assert fleet.run.of_kind("trial_ended")[0].control.plain.count <= 450
    assert [each.configuration["x"] for each in fleet.run.loop.state.history().trials] == [0.5, 0.3, 0.2, 0.1]
    assert len(fleet.notes) == 1


def test_a_mixed_fleet_serves_the_group():
    fleet = Fleet(0.5)
    assert (fleet.trials, fleet.notes) == ([(x, "completed") for x in (0.5, 0.3, 0.2, 0.1)], [])


def test_a_member_that_falls_silent_is_not_excused():
    fleet = Fleet(1, silent=[0.2])
    assert (fleet.trials, fleet.notes) == (
        [(x, "no_data" if x == 0.2 else "completed") for x in (0.5, 0.3, 0.2, 0.1)],
        [],
    )
    assert fleet.run.of_kind("trial_ended")[0].harmful


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"rollout": {"candidates": 2, "steps": [1.0]}}, "candidates needs traffic that can be split"),
        ({"rollout": {"candidates": 0}}, "rollout.candidates"),
        ({"parallel": {"workers": 2}, **THREE}, "rollout.candidates: with .parallel., each trial has a system"),
        (
            {"rollout": {"candidates": 2, "steps": [0.5]}, "target": {"type": "command", "run": ["true"]}},
            "rollout.candidates: the command target serves one candidate",
        ),
        (
            {"apply": {"type": "openfeature"}, "measure": {"type": "prometheus", "arm_label": "arm"}, **THREE},
            "rollout.candidates: this pair of .* serves one candidate",
        ),
    ],
)
def test_a_study_that_cannot_have_a_group_is_refused(tables, cause):
    with pytest.raises(adaptor.InputError, match=cause):
        write_study(
            {"name": "a", "parameters": {"x": {"type": "bool", "baseline": False}}, "objective": {"metric": "y"}}
            | tables
        )


def test_a_caller_that_changes_the_whole_system_is_refused_a_group():
    with pytest.raises(adaptor.InputError, match=r"rollout.candidates: a Tuner asks for one configuration"):
        adaptor.Tuner(study(**THREE))
    with pytest.raises(adaptor.InputError, match=r"rollout.candidates: apply= changes the whole system"):
        adaptor.run(study(**THREE), System(), apply=print)


def test_a_trial_that_begins_with_the_baseline_runs_alone():
    listed = {"strategy": "list", "configurations": [{"x": x / 10} for x in range(8)], "events": 12_000}
    tuned = study(search=listed, sampling={}, rollout={"steps": [0.9]}, limits={"harm": 1e6}, **UNCONFIRMED)
    run = Batched(tuned, stream()).run()
    with_baseline = [each for each in run.of_kind("trial_started") if not each.steps[0].share]
    assert with_baseline
    assert not any(each.member for each in with_baseline)
    assert run.result.best == {"x": 0.0}


def test_a_group_ends_in_silence_after_the_member_that_it_waited_for_was_aborted():
    run = Batched(listing(0.5, 0.3, **THREE, **UNCONFIRMED), None).run(lambda run: run.loop.current_trial)
    loop = run.loop
    loop.start(Limits(silence=30), False, 0, candidates=3)
    missing = loop.current_trial.missing(0, CANDIDATE)
    loop.observe(Events([b'{"y": 0.5}'] * missing, [loop.current_trial.candidate_tag] * missing), 1)
    loop.act(actions.Abort(trial=2), 2)
    for now in (3, 40):
        loop.tick(now)
    assert [(each.number, each.code) for each in run.result.trials] == [(1, "no_data"), (2, "operator")]
    assert loop.directive.split is None


def test_the_abort_of_a_large_member_does_not_make_a_small_one_seem_unserved(monkeypatch):
    script(monkeypatch, in_turn((0.5, 300), (0.3, 3000), (0.2, 100)))
    run = Batched(sized(20_000, **UNCONFIRMED), stream())
    run.loop._strategies = background_planner.strategy_for
    run.run(lambda run: run.loop.current_trial).loop.act(actions.Abort(trial=2), 0)
    assert [each.code for each in run.run().result.trials] == ["completed", "operator", "completed"]
    assert run.result.notes == []


def test_events_that_come_one_by_one_after_their_situation_use_up_the_warm_up_and_then_count():
    tables = {"situation": {"busy": {}}, "sampling": {"samples": 300, "warmup": 2}, "guardrails": COMPLAINTS}
    run = Batched(listing(0.0, 0.3, **tables, **THREE), lambda x, _: {"y": x, "complaint": False, "busy": False}, 1)
    loop = run.run(lambda run: run.loop.current_trial).loop
    tag, body = loop.current_trial.candidate_tag, b'{"y": 0, "complaint": true, "busy": true}'
    while loop.state.situation != {"busy": True}:
        loop.observe(Events([body], [loop.state.baseline_tag]), 0)
    for _ in range(12):
        loop.observe(Events([body], [tag]), 0)
    assert run.result.trials[0].code == "guardrail"
