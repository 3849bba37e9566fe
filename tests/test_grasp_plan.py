"""A sweep's warning, its plan, and a person who steers it."""

import itertools
import math
import time
from contextlib import closing
from dataclasses import replace

import pytest

import adaptor
from adaptor.loop.knowledge import actions, journal
from adaptor.runtime.action_inbox import LOOK_SECONDS
from adaptor.runtime.launch import run_watched
from adaptor.search.base import History, TrialOutcome
from adaptor.search.registry import strategy_for
from adaptor.stats.summary import Summary
from adaptor.stores import open_store
from adaptor.stores.journal import read_entries
from systems import System, audit, study

# Two valleys, of which the first is three times as far below the bar of 4.
VALLEYS = {(1, 1, 1): 1.0, (1, 2, 1): 1.0, (2, 2, 1): 1.0, (6, 6, 6): 3.0, (6, 7, 6): 3.0}
OTHERS = {(1, 7, 7): 2.0, (4, 4, 4): 9.0, (1, 1, 2): 9.0, (8, 0, 0): 9.0, (0, 8, 0): 9.0}


def sweep(search, names="abc", high=8):
    parameters = {name: {"type": "int", "low": 0, "high": high, "baseline": 0} for name in names}
    tables = {"sampling": {"samples": 1}, "promotion": {"enabled": False}}
    return study(parameters=parameters, search={"strategy": "grasp", **search}, **tables)


def bowl(configuration):
    return sum((value - 6) ** 2 for value in configuration.values())


def history_of(tuned, results, **fields):
    configurations = [dict(zip(tuned.parameters, row, strict=True)) for row in results]
    summaries = [Summary(1, value) for value in results.values()]
    trials = [
        TrialOutcome(c, "search", (), "completed", s, None, False)
        for c, s in zip(configurations, summaries, strict=True)
    ]
    return History({}, tuned.baseline, Summary(), (), tuple(trials), asked=tuple(configurations), **fields)


def pending_near(value):
    members = [row for row in VALLEYS if VALLEYS[row] == value]
    rows = set(itertools.product(range(9), repeat=3)) - {*VALLEYS, *OTHERS}
    return {row for row in rows if any(math.dist(row, member) <= 1.5 for member in members)}


def entries(tuned, kind):
    with closing(open_store(tuned, create=False)) as store:
        return [entry for entry in read_entries(store, tuned.name) if isinstance(entry, kind)]


def steered(tuned, system, person):
    """`person` sees the search before each step, and may answer once with actions."""
    sent = []

    def watch(loop):
        if not sent:
            sent.extend(person(loop.state.current_search) or ())
            with closing(open_store(tuned)) as store:
                for action in sent:
                    store.send(tuned.name, action.model_dump_json())
            time.sleep(LOOK_SECONDS if sent else 0)

    result = run_watched(tuned, system, False, watch)
    assert [entry.refusal for entry in entries(tuned, journal.Acted)] == [None] * len(sent)
    assert audit(tuned).ok
    return [trial.configuration for trial in result.trials]


@pytest.mark.parametrize(("spread", "planned"), [("quality", [12, 4]), ("even", [8, 8]), ("best", [16, 0])])
def test_the_forecast_counts_each_clusters_pending_jobs_and_shares_the_room(spread, planned):
    tuned = sweep({"good_value": 4, "warn_after": 0, "exploitation": 0.8, "spread": spread})
    strategy, history = strategy_for(tuned, None), history_of(tuned, VALLEYS | OTHERS, room=20)
    forecast = strategy.forecast(history)
    assert [(each.results, each.mean) for each in forecast.clusters] == [(3, 1), (2, 3)]
    assert [each.pending for each in forecast.clusters] == [len(pending_near(1)), len(pending_near(3))]
    assert [each.planned for each in forecast.clusters] == planned
    assert not forecast.fits
    roomy = strategy.forecast(replace(history, room=500, dropped=({"a": 0, "b": 1, "c": 1},)))
    assert roomy.fits
    assert sum(each.planned for each in roomy.clusters) == roomy.pending == forecast.pending - 1


@pytest.mark.parametrize(("count", "error"), [(12, 0), (150, 0.15)])
def test_pending_jobs_of_a_huge_space_are_counted_or_estimated(count, error):
    tuned = sweep({"good_value": 4, "warn_after": 0}, [f"p{at}" for at in range(count)], high=3)
    results = {(1,) * count: 1.0, (2,) + (1,) * (count - 1): 1.0}
    # Each reaches itself and all that differ by a step in one or two parameters. Both reach what differs in one other.
    exact = 2 * (1 + 2 * count + 4 * math.comb(count, 2)) - 2 * (1 + 2 * (count - 1)) - 2
    forecast = strategy_for(tuned, None).forecast(history_of(tuned, results, room=5))
    assert forecast.pending == pytest.approx(exact, rel=error)


@pytest.mark.parametrize(("level", "first", "second"), [(0, 0, 0), (0.5, 9, 3), (1, 18, 6)])
def test_proposals_follow_the_plan(level, first, second):
    tuned = sweep({"good_value": 4})
    strategy, history = strategy_for(tuned, None), history_of(tuned, VALLEYS | OTHERS, exploitation=level)
    while len(history.pending) < 24:
        batch = tuple(each.configuration for each in strategy.propose(history))
        history = replace(history, pending=history.pending + batch, asked=history.asked + batch)
    rows = {tuple(job.values()) for job in history.pending}
    assert len(rows) == 24
    inside = [len(rows & pending_near(1)), len(rows & pending_near(3))]
    assert sum(inside) == 24 * level
    assert inside == pytest.approx([first, second], abs=1)


def test_a_warning_comes_late_and_waits_for_a_person():
    tuned = sweep({"budget": 40})
    adaptor.run(tuned, System(bowl))
    first = entries(tuned, journal.Forecasted)[0].forecast
    assert first.room == 12 < first.pending
    assert not entries(tuned, journal.PlanAccepted)
    assert audit(tuned).ok


@pytest.mark.parametrize(("high", "objective"), [(8, lambda _: 1.0), (2, bowl)])
def test_no_warning_where_nothing_is_good_or_everything_fits(high, objective):
    tuned = sweep({"budget": 30, "warn_after": 0, "plan": "auto"}, high=high)
    assert len(adaptor.run(tuned, System(objective, noise=0)).trials) == min(30, (high + 1) ** 3)
    assert not entries(tuned, journal.Forecasted)


def test_a_plan_that_applies_itself_early_still_finds_the_optimum():
    tuned = sweep({"budget": 60, "warn_after": 0, "plan": "auto"}, "abcd")
    result = adaptor.run(tuned, System(bowl, noise=0))
    (accepted,) = entries(tuned, journal.PlanAccepted)
    assert accepted.at.position < 20
    assert bowl(result.best) <= 1
    assert audit(tuned).ok


def test_a_person_accepts_the_plan_at_another_level():
    tuned = sweep({"budget": 40})
    jobs = steered(tuned, System(bowl), lambda tuning: tuning.forecast and [actions.AcceptPlan(exploitation=1)])
    (accepted,) = entries(tuned, journal.PlanAccepted)
    rows = [tuple(job.values()) for job in jobs]
    assert len(set(rows)) == 40
    for at in range(accepted.at.position + 1, 40):
        assert any(math.dist(rows[at], rows[good]) <= 1.5 and bowl(jobs[good]) <= 6 for good in range(at))


def test_a_person_adds_drops_and_moves_jobs():
    tuned, seen = sweep({"budget": 16, "first_jobs": 6}, "ab", high=3), []

    def person(tuning):
        if len(tuning.queue) == 6:
            seen.extend(job.configuration for job in tuning.queue)
            rows = ({"a": a, "b": b} for a, b in itertools.product(range(4), repeat=2))
            seen.append(next(row for row in rows if row not in seen))
            return [actions.Drop(job=3), actions.Move(job=6, place=1), actions.Propose(configuration=seen[6], place=2)]
        return None

    jobs = steered(tuned, System(bowl), person)
    assert jobs.index(seen[5]) + 1 == jobs.index(seen[6]) < jobs.index(seen[1])
    assert seen[2] not in jobs
    assert len({tuple(job.values()) for job in jobs}) == len(jobs) == 15


def test_a_persons_jobs_inform_the_model_even_between_the_sweeps_values():
    tuned = sweep({"budget": 8, "first_jobs": 4}, high=1000)
    hints = [actions.Propose(configuration=dict.fromkeys("abc", value)) for value in (203, 207, 211, 555, 999)]
    system = System(lambda c: math.dist(c.values(), (200, 200, 200)), noise=0)
    jobs = steered(tuned, system, lambda tuning: tuning.queue and hints)
    assert len(jobs) == 8 + len(hints)
    assert all(system.mean(job) < 350 for job in jobs[-4:])
