import json

import pytest

import adaptor
from adaptor.core.directive import Arm, Directive, Split
from adaptor.core.events import EventDemand
from beds import started
from systems import audit, eventually, study

TICKS = "re_route_every_ticks"


@pytest.fixture
def in_village(village):
    def make(target=None, **tables):
        return study(
            parameters={TICKS: {"type": "int", "low": 0, "high": 70, "baseline": 60}},
            objective={"metric": "overhead"},
            target={"type": "crowdnav", "map": str(village), "regular_cars": 2, "smart_cars": 10, **(target or {})},
            parallel={"workers": 2},
            **tables,
        )

    return make


def test_trials_run_side_by_side_and_one_that_the_router_refuses_fails_alone(in_village):
    search = {"strategy": "list", "configurations": [{TICKS: 10}, {TICKS: 0}, {TICKS: 30}]}
    tuned = in_village(search=search, sampling={"samples": 20}, promotion={"samples": 20}, rollout={"steps": [0.5]})
    trials = adaptor.run(tuned).trials

    assert [(trial.status, trial.samples) for trial in trials[:3]] == [
        ("completed", 20),
        ("failed", 0),
        ("completed", 20),
    ]
    assert f"cannot use {TICKS} = 0" in trials[1].reason
    assert audit(tuned).mismatch is None


def test_a_job_fills_its_step_and_has_a_seed_of_its_own_even_after_a_resume(in_village):
    split = Split(1, Arm({}, "control"), Arm({TICKS: 10}, "candidate"), 0.5)

    def jobs(revision, count):
        with started(in_village()) as target:
            target.apply(Directive(Arm({}, "baseline"), split, revision=revision))
            return [eventually(lambda: target.poll(EventDemand(10, 10, 1000, (12, 15)))) for _ in range(count)]

    made = [*jobs(3, 2), *jobs(5, 1)]
    assert all(min(each.tags.count("control") - 12, each.tags.count("candidate") - 15) == 0 for each in made)
    assert len({tuple(json.loads(body)["overhead"] for body in each.bodies[:10]) for each in made}) == 3


def test_a_rush_hour_cannot_be_followed_across_simulations(in_village):
    with pytest.raises(adaptor.InputError, match="no one rush hour"):
        adaptor.run(in_village({"rush_hour": {"every": 9, "lasts": 3}}, situation={"smart_cars": {"edges": [20]}}))


def test_a_job_under_a_holdback_does_not_end_at_its_first_trip(in_village):
    split = Split(1, Arm({}, "control"), Arm({TICKS: 10}, "candidate"), 0.8, is_holdback=True)
    with started(in_village()) as target:
        target.apply(Directive(Arm({TICKS: 10}, "baseline"), split))
        trips = eventually(lambda: target.poll(EventDemand(10, 10, 10)))

    assert (len(trips), set(trips.tags)) == (300, {"control", "candidate"})
