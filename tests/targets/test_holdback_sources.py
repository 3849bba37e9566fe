"""The holdback on the sources that run in Python, and its refusal where traffic cannot be split."""

import pytest

import adaptor
from systems import System, audit, journal, listing, stored

NO_WORSE = [{"metric": "y", "statistic": "mean", "worse_by": 0.1}]


def held_back(events=3000, **tables):
    defaults = {"watch": True, "rollout": {"steps": [0.5], "holdback": 0.2}, "limits": {"events": events}}
    return listing(0.1, **defaults | tables)


def watched(arm):
    rows = stored(f"SELECT json_extract(CAST(body AS TEXT), '$.y') FROM events WHERE tag LIKE 'b%.h%.{arm}'")
    return [y for (y,) in rows]


def assert_a_fifth_kept_the_former_baseline(tuned):
    control, candidate = watched("control"), watched("candidate")
    assert len(control) / len(control + candidate) == pytest.approx(0.2, abs=0.04)
    assert (sum(control) / len(control), sum(candidate) / len(candidate)) == pytest.approx((0.9, 0.1), abs=0.03)
    assert audit(tuned).ok


@pytest.mark.parametrize("tables", [{}, {"parallel": {"workers": 2}}], ids=["in process", "in workers"])
def test_a_function_serves_both_arms(tables):
    tuned = held_back(**tables)
    result = adaptor.run(tuned, lambda configuration: {"y": configuration["x"]})

    assert (result.promoted, len(result.trials), result.rollbacks) == (True, 2, 0)
    assert_a_fifth_kept_the_former_baseline(tuned)


def test_a_tuner_asks_for_both_arms_outside_a_trial():
    tuned, system, asked = held_back(1500, promotion={"samples": 40}), System(), set()
    with adaptor.Tuner(tuned) as tuner:
        while trial := tuner.ask():
            asked.add((trial.number, trial.arm, trial.configuration["x"]))
            tuner.tell(trial, [system(trial.configuration) for _ in range(trial.samples)])

    assert {(None, "baseline", 0.1), (None, "control", 0.9)} <= asked
    assert_a_fifth_kept_the_former_baseline(tuned)


def test_a_promotion_that_keeps_failing_beside_its_holdback_is_rolled_back():
    system = System()

    def failing_later(configuration):
        if len(system.calls) > 1500 and configuration["x"] == 0.1:
            system.calls.append(configuration)
            if len(system.calls) > 5000:
                pytest.fail("it was never rolled back")
            raise RuntimeError("down")
        return system(configuration)

    assert adaptor.run(held_back(), failing_later).rollbacks == 1


@pytest.mark.parametrize(
    "tables",
    [
        {"target": {"type": "http", "configuration_url": "http://127.0.0.1:9", "events_url": "http://127.0.0.1:9"}},
        {"target": {"type": "kafka", "protocol": "plain"}},
        {"apply": {"type": "kafka"}, "measure": {"type": "prometheus"}},
    ],
    ids=["http", "plain", "prometheus without a label"],
)
def test_it_is_refused_where_traffic_cannot_be_split(tables):
    with pytest.raises(adaptor.InputError, match="holdback needs traffic that can be split"):
        held_back(rollout={"holdback": 0.2}, **tables)


def test_it_is_refused_where_the_caller_changes_the_whole_system():
    tuned = held_back(rollout={"holdback": 0.2})

    with pytest.raises(adaptor.InputError, match=r"rollout\.holdback: apply= changes the whole system"):
        adaptor.run(tuned, System(), apply=print)
    with pytest.raises(adaptor.InputError, match=r"rollout\.holdback: a Tuner .* Set rollout\.steps"):
        adaptor.Tuner(tuned)


def test_a_relative_guardrail_gets_its_control_from_blocks_under_a_tuner():
    tuned, system = listing(0.1, guardrails=NO_WORSE), System()
    with adaptor.Tuner(tuned) as tuner:
        while trial := tuner.ask():
            tuner.tell(trial, [system(trial.configuration) for _ in range(trial.samples)])

    assert [step["share"] for step in journal(tuned, "trial_started")[0]["steps"]].count(1) == 10
    assert tuner.result.promoted
    assert audit(tuned).ok
