import itertools
from decimal import Decimal

import numpy as np
import pytest

import adaptor
from systems import COMPLAINTS, System, listing, stored, study


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        ({"complaint": 0}, "y is missing"),
        ({"y": None, "complaint": 0}, "y is missing"),
        ({"y": "1.5", "complaint": 0}, "y is not a number"),
        ({"y": [1], "complaint": 0}, "y is not a number"),
        ({"y": float("nan"), "complaint": 0}, "y is not finite"),
        ({"y": np.float32("inf"), "complaint": 0}, "y is not finite"),
        ({"y": 10**400, "complaint": 0}, "y is larger than"),
        ({"y": 0, "complaint": 0}, "y is not above 0"),
        ({"y": 1}, "complaint is missing"),
        ({"y": 1, "complaint": 3}, "complaint is not true, false, 0 or 1"),
        (None, "not a JSON object"),
    ],
)
def test_unusable_event_is_counted_kept_and_never_scored(event, reason):
    calls = itertools.count(1)

    def system(configuration):
        return event if next(calls) % 5 == 0 else {"y": configuration["x"], "complaint": False}

    tuned = listing(0.1, guardrails=COMPLAINTS, objective={"metric": "y", "transform": "log"})
    result = adaptor.run(tuned, system)

    made = next(calls) - 1
    assert (result.events.accepted, result.events.rejected) == (made - made // 5, made // 5)
    assert (result.trials[0].samples, result.trials[0].mean) == (60, 0.1)
    ((kept, count),) = stored("SELECT rejection, count(*) FROM events WHERE rejection NOT NULL GROUP BY 1")
    assert reason in kept
    assert count == made // 5


@pytest.mark.parametrize("kind", [np.float32, np.float64, Decimal])
def test_other_kinds_of_number_and_odd_fields_are_accepted(kind):
    def system(configuration):
        return {"y": kind(configuration["x"]), "complaint": np.False_, "thing": object(), "raw": b"\xff"}

    result = adaptor.run(listing(0.5, guardrails=COMPLAINTS), system)

    assert (result.events.rejected, result.trials[0].mean) == (0, 0.5)


def test_misspelt_metric_ends_as_inconclusive_and_names_it():
    result = adaptor.run(study(objective={"metric": "why"}, search={"budget": 4}), System())

    assert {trial.status for trial in result.trials} == {"inconclusive"}
    assert (result.best, result.events.accepted) == (None, 0)
    assert "why is missing" in result.verdict.reason


def test_trial_whose_measure_raises_can_never_win():
    system = System()

    def crashes_late(configuration):
        if configuration["x"] == 0.1 and system.xs().count(0.1) == 50:
            raise MemoryError("heap too small")
        return system(configuration)

    result = adaptor.run(listing(0.1, 0.5), crashes_late)

    assert (result.trials[0].status, result.trials[0].samples) == ("failed", 50)
    assert "MemoryError: heap too small" in result.trials[0].reason
    assert result.configuration == {"x": 0.5}
    assert result.events.accepted == len(system.calls)


@pytest.mark.parametrize("strategy", ["staged", "bayes", "grid", "factorial"])
def test_all_trials_failing_leaves_the_baseline_and_says_why(strategy):
    result = adaptor.run(study(search={"strategy": strategy, "budget": 6}), lambda _: 1 / 0)

    assert {trial.status for trial in result.trials} == {"failed"}
    assert (result.best, result.configuration) == (None, {"x": 0.9})
    assert "ZeroDivisionError" in result.verdict.reason


def test_failure_in_the_confirmation_promotes_nothing():
    system = System()
    result = adaptor.run(listing(0.1), lambda c: 1 / 0 if system.xs().count(0.1) > 150 else system(c))

    assert (result.trials[-1].phase, result.trials[-1].status, result.promoted) == ("confirmation", "failed", False)


def test_measure_cannot_alter_the_configuration():
    result = adaptor.run(listing(0.1), lambda configuration: {"y": configuration.pop("x")})

    assert result.configuration == {"x": 0.1}


def test_candidate_that_spoils_its_events_is_not_promoted():
    system = System()
    result = adaptor.run(listing(0.1), lambda c: {} if c["x"] == 0.1 and system.random.random() < 0.3 else system(c))

    assert result.verdict.p < 0.001
    assert not result.promoted
    assert "could not be scored" in result.verdict.reason


def test_run_after_mending_the_function_searches_anew():
    adaptor.run(listing(0.1), lambda _: 1 / 0)

    assert adaptor.run(listing(0.1), System()).promoted
