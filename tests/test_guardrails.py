import random
from collections import Counter

import pytest

import adaptor
from systems import COMPLAINTS, System, listing

SEARCH_ONLY = {"enabled": False}


def test_costly_trial_is_aborted_at_a_look_and_the_search_moves_on():
    system = System(complaints=lambda c: 0.6 if c["x"] == 0.1 else 0.02)
    result = adaptor.run(listing(0.1, 0.5, guardrails=COMPLAINTS, sampling={"samples": 600}), system)

    aborted = result.trials[0]
    assert aborted.status == "aborted"
    assert aborted.samples in (10, 20, 30)
    assert system.xs().count(0.1) == aborted.samples
    assert "complaint rate" in aborted.reason
    assert result.configuration == {"x": 0.5}


@pytest.mark.parametrize(("rule", "low", "high"), [("calibrated", 0.01, 0.08), ("paper", 0.15, 0.35)])
def test_false_aborts_of_trials_exactly_at_the_limit(rule, low, high):
    system = System(complaints=lambda c: 0.0 if c["x"] == 0.9 else 0.12)
    tuned = listing(
        *[index / 1000 for index in range(200)],
        guardrails=[COMPLAINTS[0] | {"rule": rule}],
        sampling={"samples": 400},
        rollout={"steps": [1.0]},
        promotion=SEARCH_ONLY,
    )
    statuses = [trial.status for trial in adaptor.run(tuned, system).trials]

    assert low <= statuses.count("aborted") / len(statuses) <= high


@pytest.mark.parametrize(
    "guardrail",
    [
        {"metric": "ms", "above": 500, "limit": 0.1},
        {"metric": "outcome", "equals": "error", "limit": 0.1},
        {"metric": "ms", "statistic": "mean", "limit": 400},
        {"metric": "http.failed", "limit": 0.1},
    ],
)
def test_kinds_of_cost(guardrail):
    noise = random.Random(1)

    def system(configuration):
        bad = configuration["x"] == 0.1
        return {
            "y": configuration["x"],
            "ms": noise.gauss(600 if bad else 200, 50),
            "outcome": "error" if bad else "ok",
            "http": {"failed": int(bad)},
        }

    result = adaptor.run(listing(0.1, 0.5, guardrails=[guardrail]), system)

    assert [trial.status for trial in result.trials] == ["aborted", "completed", "completed"]
    assert result.trials[0].samples == 10


@pytest.mark.parametrize("steps", [[0.1, 0.2, 0.5], [1.0]])
def test_baseline_over_the_limit_sets_the_bar(steps):
    system = System(complaints=lambda c: {0.9: 0.3, 0.5: 0.22, 0.1: 0.8}[c["x"]])
    tuned = listing(0.5, 0.1, guardrails=COMPLAINTS, rollout={"steps": steps}, sampling={"samples": 600}, promotion={})
    result = adaptor.run(tuned, system)

    assert [trial.status for trial in result.trials] == ["completed", "aborted", "completed"]
    assert result.configuration == {"x": 0.5}
    assert "held to the baseline's rate" in " ".join(result.notes)


def test_all_trials_aborted_leaves_the_baseline_and_says_why():
    system = System(complaints=lambda c: c["x"] != 0.9)
    result = adaptor.run(listing(0.1, 0.2, guardrails=COMPLAINTS), system)

    assert (result.best, result.promoted, result.configuration) == (None, False, {"x": 0.9})
    assert "2 aborted" in result.verdict.reason


def test_better_candidate_over_the_limit_without_an_alarm_is_not_promoted():
    served = []

    def one_in_seven(configuration):
        served.append(configuration["x"])
        return {"y": configuration["x"], "complaint": configuration["x"] == 0.1 and served.count(0.1) % 7 == 0}

    result = adaptor.run(listing(0.1, guardrails=COMPLAINTS), one_in_seven)

    assert [trial.status for trial in result.trials] == ["completed", "completed"]
    assert not result.promoted
    assert "limit of 12.0%" in result.verdict.reason


def test_failed_requests_with_no_objective_still_break_the_guardrail():
    noise = random.Random(0)

    def system(configuration):
        failed = configuration["x"] == 0.1 and noise.random() < 0.6
        return {"complaint": True} if failed else {"y": configuration["x"], "complaint": False}

    assert adaptor.run(listing(0.1, guardrails=COMPLAINTS), system).trials[0].status == "aborted"


@pytest.mark.parametrize(("equals", "sent"), [(500, "500"), ("500", 500), (True, "true")])
def test_equals_knows_a_value_in_either_spelling_and_null_is_healthy(equals, sent):
    tuned = listing(0.1, 0.5, guardrails=[{"metric": "status", "equals": equals, "limit": 0.1}])
    result = adaptor.run(tuned, lambda c: {"y": c["x"], "status": sent if c["x"] == 0.1 else None})

    assert [trial.status for trial in result.trials] == ["aborted", "completed", "completed"]


@pytest.mark.parametrize(
    ("every", "samples", "promoted"),
    [({0.9: 16, 0.1: 8}, 100, False), ({0.9: 99, 0.1: 25}, 100, False), ({0.9: 99, 0.1: 25}, 3000, True)],
)
def test_promotion_needs_evidence_that_the_guardrail_holds(every, samples, promoted):
    served = Counter()

    def system(configuration):
        x = configuration["x"]
        served[x] += 1
        return {"y": x, "complaint": served[x] % every[x] == 0}

    tuned = listing(0.1, guardrails=[{"metric": "complaint", "limit": 0.05}], promotion={"samples": samples})
    result = adaptor.run(tuned, system)

    assert result.trials[-1].phase == "confirmation"
    assert result.promoted == promoted


def test_candidate_as_costly_as_a_baseline_over_the_limit_is_not_aborted_at_a_high_share():
    system, tables = System(complaints=lambda _: 0.3), {"rollout": {"steps": [0.9]}, "promotion": SEARCH_ONLY}
    runs = [adaptor.run(listing(0.1, name=f"s{n}", guardrails=COMPLAINTS, **tables), system) for n in range(60)]

    assert sum(result.trials[0].status == "aborted" for result in runs) <= 6


def test_harm_that_shows_only_at_the_largest_share_is_stopped_soon():
    system = System(complaints=lambda c: 0.6 if c["x"] == 0.1 and served["candidate"] > 2000 else 0.02)
    served = Counter()

    def counting(configuration):
        served["candidate"] += configuration["x"] == 0.1
        return system(configuration)

    (trial,) = adaptor.run(listing(0.1, guardrails=COMPLAINTS, sampling={"samples": 3000}), counting).trials

    assert trial.status == "aborted"
    assert trial.samples <= 2080


def test_one_long_burst_of_the_baseline_does_not_excuse_a_disaster():
    system = System(complaints=lambda c: 0.9 if c["x"] == 0.1 else 0.6 if 600 < len(system.calls) < 1200 else 0.01)
    tuned = listing(0.1, guardrails=COMPLAINTS, sampling={"samples": 2000}, rollout={"steps": [1.0]})
    (trial,) = adaptor.run(tuned, system).trials

    assert trial.status == "aborted"
    assert trial.samples <= 200
