"""`search.events`, and the sizes and steps of the trials within it."""

import time

import pytest

import adaptor
from adaptor.queries.preflight import preflight_check
from adaptor.study.search import Search
from adaptor.study.sections import Sampling
from sized_trials import UNCONFIRMED, WHOLE, Stream, anywhere, in_memory, in_turn, run_stream, script, sized, steps_of
from systems import COMPLAINTS, System, X, audit, in_process, journal, stored, write_study

COMMAND = {"type": "command", "run": ["true"]}
REPLAY = {"type": "replay", "path": "trace.csv"}


def listed(count, **search):
    return {"strategy": "list", "configurations": [{"x": x / 100} for x in range(count)], **search}


def at_most(rate):
    return {"guardrails": [{"metric": "failed", "limit": rate}]}


@pytest.mark.parametrize(
    ("tables", "samples", "events", "confirmation"),
    [
        ({}, None, 40_000, (5000, 25_000)),
        ({"search": {"strategy": "bayes"}, "sampling": Sampling(warmup=1)}, None, 40_000, (5000, 25_000)),
        ({"target": COMMAND}, None, 60, (30, 30)),
        ({"target": COMMAND, "search": {"events": 500}}, None, 500, (30, 30)),
        ({"search": {"events": 400, "budget": 5}}, None, 400, (5000, 25_000)),
        ({"search": {"budget": 5}}, 5000, None, (5000, 25_000)),
        ({"search": Search(budget=5), "sampling": Sampling()}, 5000, None, (5000, 25_000)),
        ({"search": {"budget": 5}, "target": COMMAND}, 5, None, (30, 30)),
        ({"search": {"strategy": "paper"}}, 5000, None, (5000, 25_000)),
        ({"target": REPLAY}, 5000, None, (5000, 5000)),
        ({"sampling": {"samples": 70}}, 70, None, (70, 70)),
        ({"sampling": {"samples": 5000}}, 5000, None, (5000, 5000)),
        ({"sampling": Sampling(samples=5000)}, 5000, None, (5000, 5000)),
        ({"sampling": {"samples": 70}, "search": {"events": 900}}, 70, 900, (70, 70)),
        ({"target": COMMAND, **at_most(0.05)}, None, 60, (177, 177)),
        ({"target": COMMAND, "search": {"budget": 5}, **at_most(0.05)}, 5, None, (177, 177)),
        ({"target": COMMAND, **at_most(0.1)}, None, 60, (30, 30)),
        ({"target": COMMAND, **at_most(0.02)}, None, 60, (300, 300)),
        ({"target": COMMAND, **at_most(0.001)}, None, 60, (30, 30)),
        ({"target": COMMAND, "promotion": {"samples": 40}, **at_most(0.05)}, None, 60, (40, 40)),
        ({"target": COMMAND, "sampling": {"samples": 40}, **at_most(0.05)}, 40, None, (40, 40)),
        (at_most(0.05), None, 40_000, (5000, 25_000)),
        (at_most(0.0005), None, 40_000, (17_970, 25_000)),
    ],
)
def test_who_sizes_the_trials_survives_the_journal_and_a_dump(tables, samples, events, confirmation):
    tuned = sized(**tables)
    for each in (tuned, adaptor.Study.from_definition(tuned.definition()), adaptor.Study(**tuned.model_dump())):
        assert (each.allocates_events, each.search_events) == (not samples, events)
        assert each.sampling.samples == (samples or (5 if tables.get("target") == COMMAND else 5000))
        assert (each.confirmation_samples, each.max_confirmation_samples) == confirmation


def test_a_size_that_is_put_into_a_dump_or_a_copy_counts_as_set():
    tuned = sized()
    dump = tuned.model_dump(mode="json")
    assert adaptor.Study.model_validate(dump).allocates_events
    dump["sampling"]["samples"] = 70
    copy = tuned.model_copy(update={"sampling": tuned.sampling.model_copy(update={"samples": 70})})
    for each in (adaptor.Study.model_validate(dump), copy, adaptor.Study.from_definition(copy.definition())):
        assert (each.allocates_events, each.trial_samples) == (False, 70)


def test_only_the_keys_of_a_study_file_are_suggested():
    with pytest.raises(adaptor.InputError, match="Use one of: samples, warmup, "):
        sized(sampling={"zzz": 1})


def test_setting_the_default_size_is_a_change_to_a_search_under_way():
    adaptor.run(sized(limits={"events": 20}), System())
    with pytest.raises(adaptor.InputError, match=r"sampling\.samples was not set, and is now 5000\nUndo"):
        adaptor.run(sized(sampling={"samples": 5000}, promotion={"sequential": True}), System())


def test_a_function_is_called_exactly_as_often_as_allowed(monkeypatch):
    seen, system = script(monkeypatch, anywhere(30)), System()
    result = adaptor.run(tuned := sized(1000, rollout=WHOLE, promotion=UNCONFIRMED), system)

    assert [trial.samples for trial in result.trials] == [30] * 33 + [10]
    assert (len(system.calls), result.notes) == (1000, [])
    assert [(each.allowance.left, each.allowance.smallest) for each in seen[:2]] == [(1000, 2), (970, 2)]
    assert audit(tuned).ok


@pytest.mark.parametrize("seed", range(4))
def test_a_random_split_never_runs_past_the_events(monkeypatch, seed):
    script(monkeypatch, anywhere(40))
    result = adaptor.run(tuned := sized(500, seed=seed, promotion=UNCONFIRMED), system := System())

    assert 483 < len(system.calls) <= 500
    assert {trial.status for trial in result.trials[:-1]} == {"completed"}
    assert audit(tuned).ok


def test_a_timed_trial_ends_with_the_events_and_cannot_win():
    tuned = sized(300, sampling={"min_seconds": 600}, rollout=WHOLE)
    result = adaptor.run(tuned, system := System())

    assert (len(system.calls), result.trials[0].code, result.best) == (300, "search_events", None)
    assert "search.events = 300 ran out after 1 trial" in result.notes[0]
    assert audit(tuned).ok


def test_an_explicit_size_keeps_its_meaning_and_gets_as_many_trials_as_fit():
    tables = {"sampling": {"samples": 10}, "rollout": WHOLE, "promotion": UNCONFIRMED}
    result = adaptor.run(tuned := sized(145, **tables), System())

    assert [trial.samples for trial in result.trials] == [10] * 14
    assert audit(tuned).ok


def test_a_list_shares_the_events_evenly_and_says_if_they_are_too_few():
    tables = {"rollout": WHOLE, "promotion": UNCONFIRMED, "sampling": {"warmup": 5}}
    result = adaptor.run(tuned := sized(search=listed(4, events=200), **tables), System())
    assert [trial.samples for trial in result.trials] == [45] * 4
    assert audit(tuned).ok

    result = adaptor.run(sized(name="long", search=listed(40, events=210), **tables), System())
    assert [trial.samples for trial in result.trials] == [15] * 10
    assert "ran out after 10 trials. The smallest trial takes about 20 events" in result.notes[0]


@pytest.mark.parametrize(
    ("tables", "smallest"),
    [
        ({}, 3),
        ({"sampling": {"warmup": 20}}, 60),
        ({"objective": {"metric": "y", "statistic": "p95"}}, 200),
        ({"rollout": {"steps": [1.0], "blocks": 6}}, 6),
    ],
)
def test_the_smallest_trial_follows_from_the_study(monkeypatch, tables, smallest):
    script(monkeypatch, in_turn((0.1, 1)))
    result = adaptor.run(sized(promotion=UNCONFIRMED, **tables), System())
    assert [trial.samples for trial in result.trials] == [smallest]


def test_the_lag_of_a_stream_leads_to_longer_trials(monkeypatch):
    script(monkeypatch, anywhere(3))
    result = run_stream(tuned := sized(6000, rollout=WHOLE, promotion=UNCONFIRMED), Stream(System(), lag=100))

    assert result.trials[0].samples == 3
    assert all(290 <= trial.samples <= 330 for trial in result.trials[1:-1])
    assert journal(tuned, "search_ended")[0]["at"]["position"] <= 6000 + 7
    assert audit(tuned).ok


def test_the_default_leaves_room_for_twelve_trials_of_the_minimum_time(monkeypatch):
    clock, system = [time.time()], System()

    def serve(configuration):
        clock[0] += 0.25
        return system(configuration)

    monkeypatch.setattr("time.time", lambda: clock[0])
    monkeypatch.setattr("adaptor.study.tables.DEFAULT_EVENTS", 100)
    seen = script(monkeypatch, anywhere(3))
    result = adaptor.run(tuned := sized(sampling={"min_seconds": 5}, rollout=WHOLE, promotion=UNCONFIRMED), serve)

    assert [trial.status for trial in result.trials] == ["completed"] * 12
    assert seen[1].allowance.smallest == pytest.approx(20, abs=1)
    assert steps_of(tuned) == [[(1.0, 3)]] + [[(1.0, 2)]] * 11
    assert audit(tuned).ok


def test_a_repeat_skips_the_shares_that_it_has_passed(monkeypatch):
    script(monkeypatch, in_turn((0.1, 5), (0.1, 20), (0.2, 200), (0.9, 4)))
    adaptor.run(tuned := sized(promotion=UNCONFIRMED, rollout={"candidates": 1}), System())
    ramp, large = [(0.1, 1), (0.2, 1), (0.5, 3)], [(0.1, 20), (0.2, 20), (0.5, 160)]
    assert steps_of(tuned) == [ramp, [(0.5, 20)], large, [(0.5, 4)]]


def test_with_a_guardrail_the_share_follows_the_evidence_into_the_confirmation(monkeypatch):
    script(monkeypatch, in_turn((0.3, 5), (0.3, 8), (0.3, 12), (0.1, 12)))
    tuned = sized(guardrails=COMPLAINTS, promotion={"samples": 100}, rollout={"candidates": 1})
    result = adaptor.run(tuned, System(noise=0.01, complaints=lambda _: 0))

    assert steps_of(tuned) == [
        [(0.1, 5)],
        [(0.1, 5), (0.2, 3)],
        [(0.2, 7), (0.5, 5)],
        [(0.1, 10), (0.2, 2)],
        [(0.2, 30), (0.5, 100)],
    ]
    assert (result.promoted, result.configuration) == (True, {"x": 0.1})
    assert audit(tuned).ok


def test_a_resumed_search_makes_the_same_trials(monkeypatch):
    script(monkeypatch, anywhere(6))
    whole = adaptor.run(in_memory(events=600, promotion=UNCONFIRMED), System())
    system, tuned = System(), sized(600, promotion=UNCONFIRMED, limits={"events": 170})
    parts = [adaptor.run(tuned, system) for _ in range(4)]

    assert (parts[-1].trials, parts[-1].finished) == (whole.trials, True)
    assert audit(tuned).ok


def test_a_search_from_before_this_default_goes_on_as_it_began():
    tables = {"rollout": WHOLE, "promotion": UNCONFIRMED, "limits": {"events": 5100}}
    adaptor.run(sized(sampling={"samples": 5000}, **tables), System())
    keys = "'$.definition.promotion.sequential', '$.definition.search.events'"
    stored(f"UPDATE journal SET entry = json_remove(entry, {keys}) WHERE number = 0")
    result = adaptor.run(tuned := sized(**tables), System())

    assert [trial.samples for trial in result.trials] == [5000, 5000, 0]
    assert audit(tuned).ok


def test_a_tuner_asks_for_the_sized_trials(monkeypatch):
    script(monkeypatch, anywhere(8))
    sizes, system = [], System()
    with adaptor.Tuner(sized(30, promotion=UNCONFIRMED)) as tuner:
        while trial := tuner.ask():
            sizes.append(trial.samples)
            tuner.tell(trial, [system(trial.configuration) for _ in range(trial.samples)])
    assert sizes == [8, 8, 8, 6]


def test_check_and_an_operator_s_proposal_after_the_verdict(monkeypatch):
    script(monkeypatch, anywhere(300))
    tables = {"parameters": {"x": X}, "objective": {"metric": "y"}, "search": {"events": 600}, "rollout": WHOLE}
    tuned = write_study({"name": "test", **tables})
    checked = " ".join(in_process("check", "study.toml").split())
    assert "The search may use 600 events" in checked
    assert "The confirmation comes on top, with up to 25,000 events an arm" in checked

    adaptor.run(tuned, System())
    in_process("queue", "study.toml", "--add", "x=0.01")
    result = adaptor.run(tuned, System())
    assert [trial.samples for trial in result.trials if trial.by_hand] == [50]
    assert audit(tuned).ok


def test_many_trials_take_few_lines(monkeypatch, capsys):
    script(monkeypatch, anywhere(2))
    tables = {"parameters": {"x": X}, "objective": {"metric": "y"}, "rollout": WHOLE, "promotion": UNCONFIRMED}
    adaptor.run(write_study({"name": "test", "search": {"events": 200}, **tables}), System(), progress=True)
    lines = capsys.readouterr().err.splitlines()

    assert len(lines) == 2 * 20 + 4
    assert lines[-1] == "Trial 100 completed, with 200 of 200 events used."
    assert "79 more trials completed" in in_process("status", "study.toml")


def test_a_finished_search_from_before_this_default_stays_finished(monkeypatch):
    script(monkeypatch, in_turn((0.1, None)))
    tables = {"rollout": WHOLE, "promotion": UNCONFIRMED}
    finished = adaptor.run(sized(sampling={"samples": 5000}, **tables), System())
    keys = "'$.definition.promotion.sequential', '$.definition.search.events'"
    stored(f"UPDATE journal SET entry = json_remove(entry, {keys}) WHERE number = 0")

    assert adaptor.run(sized(**tables), lambda _: pytest.fail("it had its verdict")).trials == finished.trials
    script(monkeypatch, in_turn((0.1, 7)))
    assert adaptor.run(sized(**tables), System(), again=True).trials[-1].samples == 7


def test_a_default_study_of_a_command_can_show_that_a_rare_case_is_within_its_limit():
    run = ["sh", "-c", """printf '\\173"y": %s.%s, "failed": false\\175' $0 $$""", "{x}"]
    tuned = sized(
        target={"type": "command", "run": run, "output": "json"},
        parameters={"x": {"type": "int", "low": 1, "high": 9, "baseline": 9}},
        **at_most(0.05),
    )
    assert not tuned.cautions
    assert any("has 177 events an arm, not 30" in each for each in preflight_check(tuned).findings)
    result = adaptor.run(tuned)
    assert (result.promoted, result.trials[-1].samples) == (True, 177)


def test_a_guardrail_that_no_default_can_show_is_a_warning_with_the_size_to_set():
    (caution,) = sized(target=COMMAND, **at_most(0.001)).cautions
    assert caution.endswith("it takes 2,995, so set promotion.samples to about 8,985.")


def test_the_estimate_includes_the_confirmations_smaller_shares():
    report = preflight_check(sized(1000, promotion={"samples": 100}))
    assert report.events == 1000 + 30 / 0.1 + 30 / 0.2 + 2 * 100
    assert any("up to 450 events" in each for each in report.findings)
