"""Guardrails and the cap on harm over many small trials together."""

import random
from itertools import count

import pytest

import adaptor
from sized_trials import UNCONFIRMED, WHOLE, Stream, anywhere, in_memory, run_stream, script, sized
from systems import COMPLAINTS, System, audit, journal

HALF = {"steps": [0.5]}
BASELINE = 0.9


def system_with(bad, good, seed=0):
    """Its field `m` is drawn from `bad` under every candidate below 0.5, which is also better in the objective."""
    noise = random.Random(seed)
    return lambda c: {"y": c["x"] + noise.gauss(0, 0.01), "m": (bad if c["x"] < 0.5 else good)(noise)}


def rate(chance):
    return lambda noise: noise.random() < chance


def around(mean):
    return lambda noise: noise.gauss(mean, 10)


KINDS = {
    "rate": ({"limit": 0.12}, rate(0.4), rate(0.02)),
    "floor of a rate": ({"at_least": 0.88}, rate(0.6), rate(0.98)),
    "mean": ({"statistic": "mean", "limit": 100}, around(107), around(80)),
    "floor of a mean": ({"statistic": "mean", "at_least": 100}, around(93), around(120)),
    "percentile": ({"statistic": "p90", "limit": 100}, around(97), around(70)),
    "relative mean": ({"statistic": "mean", "worse_by": 0.1}, around(122), around(100)),
    "relative floor": ({"statistic": "mean", "worse_by": 0.1, "goal": "maximize"}, around(78), around(100)),
    "relative rate": ({"worse_by": 0.2}, rate(0.7), rate(0.1)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_configuration_cannot_pass_in_many_small_repeats(monkeypatch, kind):
    bound, bad, good = KINDS[kind]
    script(monkeypatch, lambda history: (0.1 if history.asked else 0.7, 3), budget=21)
    tuned = in_memory(guardrails=[{"metric": "m", **bound}], rollout=HALF, promotion=UNCONFIRMED)
    result = adaptor.run(tuned, system_with(bad, good))

    assert result.best == {"x": 0.7}
    assert (result.trials[-1].code, result.trials[-1].samples) == ("guardrail", 0)
    assert result.trials[1].status == "completed"


@pytest.mark.parametrize("kind", ["rate", "floor of a mean", "percentile", "relative mean"])
def test_many_configurations_that_break_a_guardrail_stop_the_search(monkeypatch, kind):
    bound, bad, good = KINDS[kind]
    script(monkeypatch, lambda history: anywhere(5, high=0.4)(history) if history.asked else (0.7, 5))
    tuned = sized(guardrails=[{"metric": "m", **bound}], rollout=HALF, promotion=UNCONFIRMED)
    result = adaptor.run(tuned, system_with(bad, good))

    assert "The search ended early: its candidates broke a guardrail 12 times" in result.notes[0]
    assert len(result.trials) < 100
    assert result.best
    assert audit(tuned).ok


@pytest.mark.parametrize(
    ("complaints", "rollout"),
    [
        (lambda c: 1.0 if c["x"] < 0.05 else 0.02, HALF),
        (lambda _: 0.12, WHOLE),
        (lambda _: 0.3, HALF),
        (lambda _: 0.3, WHOLE),
    ],
    ids=["a cliff", "at the limit", "baseline over it", "and without a control"],
)
def test_a_search_is_not_stopped_falsely(monkeypatch, complaints, rollout):
    script(monkeypatch, anywhere(12), budget=60)
    tuned = in_memory(guardrails=COMPLAINTS, rollout=rollout, promotion=UNCONFIRMED)
    assert len(adaptor.run(tuned, System(complaints=complaints)).trials) == 60


@pytest.mark.parametrize("rollout", [HALF, WHOLE], ids=["split", "whole"])
def test_the_cap_on_harm_holds_and_noise_does_not_use_it_up(monkeypatch, rollout):
    script(monkeypatch, anywhere(4), budget=60)
    tables = {"rollout": rollout, "promotion": UNCONFIRMED}
    # Clipped at 0 one by one, these trials would add up to about 70.
    result = adaptor.run(in_memory(limits={"harm": 55}, **tables), System(lambda _: 5, noise=1))
    assert (len(result.trials), result.finished) == (60, True)

    # The clearly better half does not pay for the other.
    system = System(lambda c: 5 if c["x"] == BASELINE else 6 if c["x"] < 0.4 else 3)
    result = adaptor.run(in_memory(limits={"harm": 50}, **tables), system)
    assert "limits.harm" in result.verdict.reason
    assert 40 <= sum(x < 0.4 for x in system.xs()) <= 52


def test_without_a_control_the_baseline_is_measured_in_proportion(monkeypatch):
    script(monkeypatch, anywhere(400))
    result = adaptor.run(sized(3000, rollout=WHOLE, promotion=UNCONFIRMED, limits={"harm": 100}), system := System())

    assert len(system.calls) <= 3000
    assert 4 * system.xs().count(BASELINE) >= sum(trial.samples for trial in result.trials) > 2000


def test_late_events_count_for_the_harm_across_runs(monkeypatch):
    script(monkeypatch, anywhere(3))
    stream = Stream(System(lambda c: 5 + (c["x"] != BASELINE), noise=0.01), lag=30)
    tuned = sized(rollout=HALF, promotion=UNCONFIRMED, limits={"harm": 300, "events": 91})
    for _ in range(20):
        if "limits.harm" in (result := run_stream(tuned, stream)).verdict.reason:
            break

    served, ends = [arm.configuration["x"] != BASELINE for arm, _ in stream.arrived], journal(tuned, "trial_ended")
    late = sum(each["exposed"]["count"] for ended in ends for each in ended["late"])
    assert late + sum(ended["candidate"]["exposed"]["count"] for ended in ends) == sum(
        served[: ends[-1]["at"]["position"]]
    )
    assert late > 50
    assert 250 < result.harm.cost <= sum(served) + 1 <= 301
    assert audit(tuned).ok


def test_late_events_can_rule_a_configuration_out(monkeypatch):
    script(monkeypatch, lambda history: (0.7 if history.asked else 0.1, 2), budget=2)
    calls = count()

    def fails_soon(c):
        return {"y": c["x"], "complaint": c["x"] == 0.1 and next(calls) >= 2}

    tuned = sized(guardrails=COMPLAINTS, rollout=HALF | {"candidates": 1}, promotion=UNCONFIRMED)
    result = run_stream(tuned, Stream(fails_soon, lag=60))

    assert (result.trials[0].status, result.best) == ("completed", {"x": 0.7})
    assert "The search ruled out x=0.1" in result.notes[0].replace(" = ", "=")
    assert audit(tuned).ok


def test_late_events_of_an_earlier_round_are_not_read_by_the_new_guardrails(monkeypatch):
    script(monkeypatch, anywhere(20), budget=3)
    tables, stream = {"rollout": WHOLE, "promotion": UNCONFIRMED}, Stream(System(complaints=lambda c: 0), lag=30)
    run_stream(sized(2000, guardrails=COMPLAINTS, **tables), stream)
    result = run_stream(sized(2000, **tables), stream)
    assert [trial.status for trial in result.trials] == ["completed"] * 3
    first = result.trials[0].number
    later = [each for each in journal(sized(), "trial_ended") if each["trial"] >= first]
    assert min(late["trial"] for each in later for late in each["late"]) == first
