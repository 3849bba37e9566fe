import logging
import sys

import pydantic
import pytest

import adaptor
from systems import System, X, audit, command, command_json, listing, study, write_study


def errors(caplog):
    return "\n".join(record.getMessage() for record in caplog.records if record.levelno >= logging.ERROR)


@pytest.mark.parametrize("steps", [[0.1, 0.5], [1.0]])
@pytest.mark.parametrize("strategy", ["staged", "grid"])
def test_baseline_that_cannot_run_stops_the_run_at_once(steps, strategy, caplog):
    tuned = study(search={"strategy": strategy, "budget": 30}, rollout={"steps": steps})
    result = adaptor.run(tuned, system := System(lambda _: 1 / 0))

    assert len(system.calls) <= 5
    assert system.xs()[-3:] == [0.9] * 3
    assert "ZeroDivisionError" in result.failure
    assert result.failure in errors(caplog)
    assert audit(tuned).mismatch is None


def test_search_of_one_failed_trial_tests_the_baseline_before_its_verdict():
    tuned = listing(0.1, rollout={"steps": [1.0]})

    assert "ZeroDivisionError" in adaptor.run(tuned, lambda _: 1 / 0).failure
    assert adaptor.run(tuned, System(lambda c: 1 / (c["x"] - 0.1))).verdict.code == "no_candidate"
    assert audit(tuned).mismatch is None


def test_baseline_whose_events_cannot_be_scored_stops_the_run(caplog):
    result = adaptor.run(study(search={"budget": 30}), lambda _: None)

    assert len(result.trials) == 1
    assert "could not be scored" in result.failure
    assert "must return a dictionary such as {'y': 1.5}" in errors(caplog)


def test_system_that_breaks_in_mid_search_costs_three_trials_and_the_study_resumes():
    system = System(lambda c: 1 / 0 if len(system.calls) > 130 else c["x"])
    tuned = listing(*[n / 20 for n in range(1, 11)], rollout={"steps": [1.0]})
    broken = adaptor.run(tuned, system)
    mended = adaptor.run(tuned, System())

    assert [trial.status for trial in broken.trials] == ["completed"] * 2 + ["failed"] * 3
    assert (bool(broken.failure), mended.failure, mended.configuration) == (True, None, {"x": 0.05})
    assert audit(tuned).mismatch is None


def test_confirmation_that_the_baseline_broke_is_repeated_by_the_next_run():
    system = System(lambda c: 1 / 0 if c["x"] == 0.9 else c["x"])
    tuned = listing(0.1, rollout={"steps": [1.0]})

    assert adaptor.run(tuned, system).failure
    assert adaptor.run(tuned, System()).promoted
    assert audit(tuned).mismatch is None


def test_failing_candidates_beside_a_sound_baseline_stop_nothing():
    result = adaptor.run(listing(0.2, 0.3, 0.4, 0.5, 0.1), System(lambda c: c["x"] if c["x"] in (0.1, 0.9) else 1 / 0))

    assert (result.failure, result.configuration) == (None, {"x": 0.1})


def test_command_whose_baseline_fails_exits_with_1_and_the_cause():
    program = [sys.executable, "-c", "import sys; sys.exit('no such table')", "{x}"]
    tables = {"name": "t", "parameters": {"x": X}, "objective": {"metric": "seconds"}}
    write_study(tables | {"target": {"type": "command", "run": program}})

    assert "no such table" in command("run", "study.toml", status=1).stderr.splitlines()[-1]
    assert "no such table" in command_json("status", "study.toml")["failure"]
    assert len(command_json("status", "study.toml")["trials"]) <= 2


@pytest.mark.parametrize("tables", [{}, {"parallel": {"workers": 2}}], ids=["in process", "in workers"])
def test_traceback_of_the_function_is_logged_once_for_each_place(tables, caplog):
    def measure_cache(configuration):
        return {"y": {0.1: 1, 0.9: 2}[configuration["x"]]}

    adaptor.run(listing(0.1, 0.2, 0.3, promotion={"enabled": False}, **tables), measure_cache)

    assert errors(caplog).count("Traceback (most recent call last)") == 1
    assert "in measure_cache" in errors(caplog)
    assert "KeyError" in errors(caplog)


def test_function_that_returns_a_number_is_told_what_to_return():
    with pytest.raises(adaptor.InputError, match=r"returned 0\.9, of type float.*return \{'y': value\}"):
        adaptor.run(listing(0.1, rollout={"steps": [0.001]}), lambda configuration: configuration["x"])

    assert adaptor.run(listing(0.1), System()).promoted


def test_finished_study_says_that_it_called_nothing(caplog):
    first = adaptor.run(listing(0.1), System())
    assert not caplog.text

    assert adaptor.run(listing(0.1), system := System()) == first
    assert not system.calls
    assert "already has its verdict" in caplog.text
    assert "again=True" in caplog.text


@pytest.mark.parametrize("build", [adaptor.Study.model_validate, lambda tables: adaptor.Study(**tables)])
def test_invalid_study_is_explained_in_pythons_terms(build):
    with pytest.raises(adaptor.InputError) as raised:
        build({"name": "t", "parameters": {"x": [0, 1]}, "search": {"budgt": 3}})

    assert isinstance(raised.value, pydantic.ValidationError)
    assert raised.value.error_count() == 3
    assert str(raised.value).splitlines()[1:] == [
        '  parameters.x: should be a dictionary, such as {"type": "float", "low": 0, "high": 1, "baseline": 0.5}',
        '  objective: is missing. Add "objective": {"metric": "latency", "goal": "minimize"}',
        "  search: unknown key 'budgt'. Did you mean 'budget'?",
    ]
