import math
import random

import pytest

import adaptor
from adaptor.targets.base import draw
from systems import System, audit, listing


@pytest.mark.parametrize(("share", "lost", "promoted"), [(0.05, 0, True), (0.5, 0.4, False)])
def test_arms_must_fit_the_share(share, lost, promoted, monkeypatch):
    # A system that sends the candidate fewer users than it was told to.
    monkeypatch.setattr("adaptor.targets.on_request.draw", lambda *place: min(draw(*place) / (1 - lost), 0.999))
    result = adaptor.run(listing(0.1, rollout={"steps": [share]}, promotion={"samples": 300}), System())

    assert result.promoted == promoted
    assert ("do not fit the share" in result.verdict.reason) != promoted


def test_a_few_lucky_users_are_no_evidence():
    def run(name, user_field):
        noise = random.Random(1)
        users = {0.1: [("a", 0.0), ("b", -1.0), ("c", 0.4)], 0.9: [("d", 0.0), ("e", 0.9), ("f", -0.5)]}

        def system(configuration):
            user, level = noise.choice(users[configuration["x"]])
            return {"y": noise.gauss(level, 0.1), user_field: user}

        return adaptor.run(listing(0.1, name=name, promotion={"samples": 500}), system)

    assert run("unaware", "nickname").promoted
    assert not run("aware", "user_id").promoted


def test_whole_system_takes_turns_in_random_order():
    system = System()
    result = adaptor.run(listing(0.1, rollout={"steps": [1.0]}, promotion={"samples": 200, "blocks": 20}), system)

    blocks = [set(system.xs()[start : start + 10]) for start in range(60, 460, 10)]
    pairs = list(zip(blocks[::2], blocks[1::2], strict=True))
    assert all(pair in (({0.1}, {0.9}), ({0.9}, {0.1})) for pair in pairs)
    assert 4 <= pairs.count(({0.1}, {0.9})) <= 16
    assert result.promoted


def test_plain_means_that_disagree_with_the_log_test_are_warned_of():
    noise = random.Random(0)

    def system(configuration):
        return {
            "y": noise.lognormvariate(0, 0.1)
            * (1 if configuration["x"] == 0.9 else 50 if noise.random() < 0.03 else 0.6)
        }

    result = adaptor.run(
        listing(0.1, objective={"metric": "y", "transform": "log"}, promotion={"samples": 1000}), system
    )

    assert result.verdict.difference < 0
    assert result.verdict.means == (result.trials[-1].control_mean, result.trials[-1].mean)
    assert "plain means disagree" in result.verdict.warnings[0]


@pytest.mark.parametrize(("stop_worse", "status", "most"), [(True, "aborted", 30), (False, "completed", 3000)])
def test_clearly_worse_candidate_stops_early(stop_worse, status, most):
    tuned = listing(0.1, sampling={"samples": 3000}, rollout={"stop_worse": stop_worse}, promotion={"enabled": False})
    (trial,) = adaptor.run(tuned, System(lambda c: -c["x"], noise=0.3)).trials

    assert trial.status == status
    assert trial.samples <= most


def test_rare_successes_do_not_make_an_equal_candidate_look_clearly_worse():
    noise = random.Random(0)
    tables = {"objective": {"metric": "y", "goal": "maximize"}, "promotion": {"enabled": False}}
    tuned = listing(*[n / 100 for n in range(20)], sampling={"samples": 300}, **tables)

    assert {trial.status for trial in adaptor.run(tuned, lambda _: {"y": noise.random() < 0.02}).trials} == {
        "completed"
    }


def test_clearly_worse_confirmation_of_the_whole_system_stops_early():
    result = adaptor.run(listing(1.0, rollout={"steps": [1.0]}, promotion={"samples": 6000}), System())

    assert (result.trials[-1].status, result.promoted) == ("aborted", False)
    assert result.trials[-1].samples <= 1500
    assert result.verdict.p > 0.99


@pytest.mark.parametrize("steps", [[0.2, 0.5], [1.0]])
def test_cap_on_harm_holds_across_runs_until_it_is_raised(steps):
    def tuned(harm):
        return listing(1.0, 0.99, 0.98, 0.1, rollout={"steps": steps, "stop_worse": False}, limits={"harm": harm})

    system = System(noise=0.01)
    for _ in range(2):
        result = adaptor.run(tuned(9), system)
        assert 7 < sum(x - 0.9 for x in system.xs()) <= 9
    assert result.harm.cost == pytest.approx(sum(x - 0.9 for x in system.xs()), rel=0.05)
    assert "limits.harm" in result.verdict.reason

    result = adaptor.run(tuned(100), system)
    assert result.harm.gain == pytest.approx(0.8, abs=0.01)
    assert result.harm.repaid_after == math.ceil(result.harm.cost / result.harm.gain)
    assert audit(tuned(100)).mismatch is None


@pytest.mark.parametrize("steps", [[0.2, 0.5], [1.0]])
def test_adaptive_samples_follow_the_distribution_and_name_the_branch(steps):
    noise = random.Random(0)
    tuned = listing(0.1, 0.2, sampling={"samples": "adaptive"}, rollout={"steps": steps})
    result = adaptor.run(tuned, lambda c: {"y": noise.gauss(0.2, 0.1) if c["x"] == 0.2 else c["x"]})

    constant, noisy, confirmation = result.trials
    assert constant.stop.branch == "constant"
    assert constant.samples < noisy.samples
    assert noisy.stop.branch != "constant"
    assert confirmation.stop is None
    assert audit(tuned).mismatch is None
