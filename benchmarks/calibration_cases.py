"""A case is a seeded study and its system. Below them: what is read from a case's run."""

from __future__ import annotations

import math
import tempfile
from itertools import count

import numpy as np
from calibration_rig import BASELINE, System, of_kind, run_in_batches, study
from calibration_streams import LIMIT
from pydantic_core import to_json

import adaptor
from adaptor.core.events import Events
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.knowledge import journal
from adaptor.loop.machine import Loop
from adaptor.stats.inference.comparison import t_test
from adaptor.stats.summary import Summary

SPLIT, WHOLE = (0.1, 0.2, 0.5), (1.0,)
TRIAL = 600
TURN = TRIAL // 2
STEADY = 5000
"""Watched systems change at this event, some time after their promotion."""


def promotion(stream, seed, steps, candidates=1, gain=0.0, transform=None, **options):
    sample = stream(
        np.random.default_rng(seed),
        4000 + 400 * candidates + round(200 / steps[-1]) * (steps[-1] < 0.1),
        steps != WHOLE,
    )
    tables = {
        "objective": {"metric": "y", "transform": transform or sample.transform},
        "sampling": {"samples": 30},
        "rollout": {"steps": steps},
        "promotion": {"samples": 900, "min_effect": 0} | options,
    }
    y = np.broadcast_to(sample.y, (2, sample.y.shape[-1])) * [[1], [1 - gain]]
    return study(seed, candidates, **tables), System(y=y, **sample.fields)


def sequential(stream, seed, steps, gain=0.0):
    """A confirmation of up to 3,000 events an arm, in five looks or fewer. `gain` is in standard deviations."""
    sample = stream(np.random.default_rng(seed), 8000, steps != WHOLE)
    loss = np.log(sample.y) if sample.transform == "log" else sample.y
    loss = np.broadcast_to(loss, (2, loss.shape[-1])) - [[0], [gain * loss.std()]]
    tables = {"sampling": {"samples": 30}, "rollout": {"steps": steps}}
    return study(seed, promotion={"samples": 3000, "sequential": True}, **tables), System(y=loss, **sample.fields)


def conversions(seed, rate, **promotion):
    """A default study of a conversion rate of 3%, and one variant that has this rate instead."""
    noise, length = np.random.default_rng(seed), 110_000
    tuned = study(seed, objective={"metric": "y", "goal": "maximize"}, promotion=promotion)
    return tuned, System(y=noise.random((2, length)) < [[0.03], [rate]])


def search_of_conversions(seed, rate):
    """A whole default study of three variants, of which one has this rate. Was that one promoted, and the events."""
    noise, events = np.random.default_rng(seed), count()

    def measure(configuration):
        next(events)
        return {"y": float(noise.random() < (rate if configuration["variant"] == "c" else 0.03))}

    parameters = {"variant": {"type": "choice", "values": list("abcd"), "baseline": "a"}}
    with tempfile.TemporaryDirectory() as folder:
        tables = {"objective": {"metric": "y", "goal": "maximize"}, "store": {"path": f"{folder}/adaptor.db"}}
        result = adaptor.run(adaptor.Study(name="conversions", seed=seed, parameters=parameters, **tables), measure)
    is_promoted = bool(result.verdict and result.verdict.better)
    return is_promoted and (rate == 0.03 or result.best["variant"] == "c"), next(events)


def abort(stream, seed, steps, statistic="rate", baseline_at_limit=False, excess=0.0, samples=TRIAL, **options):
    """The candidate's cost is at the limit, or so far over it. The objective is the same in both arms."""
    sample = stream(np.random.default_rng(seed), 8 * samples, steps == SPLIT)
    if statistic == "rate":
        limit = LIMIT if excess else min(LIMIT, sample.most)
        cost = by_arm(sample.cost(limit if baseline_at_limit else limit / 3), sample.cost(limit + excess))
    else:
        limit = sample.mean
        cost = by_arm(sample.y - (0 if baseline_at_limit else abs(limit) / 2 + sample.y.std()), sample.y)
    tables = {
        "objective": {"metric": "y", "transform": sample.transform},
        "guardrails": [{"metric": "cost", "statistic": statistic, "limit": float(limit)} | options],
        "sampling": {"samples": samples},
        "rollout": {"steps": steps},
        "promotion": {"enabled": False},
    }
    return study(seed, **tables), System(y=sample.y, cost=cost, **sample.fields)


def turning_bad(stream, seed):
    """Half-way through its trial, the candidate's rate goes from 5% to 40%."""
    sample = stream(np.random.default_rng(seed), 2 * TRIAL, False)
    late = np.arange(2 * TRIAL) >= TRIAL + TURN
    tuned, _ = abort(stream, seed, WHOLE, excess=0.4 - LIMIT)
    return tuned, System(y=sample.y, cost=sample.cost(np.where(late, 0.4, 0.05)), **sample.fields)


def evidence(stream, seed, steps, rate=LIMIT, candidates=1, statistic="rate"):
    """A plainly better candidate, so that only its guardrail decides. With a mean, it is at the limit."""
    sample = stream(np.random.default_rng(seed), 2000 + 800 * candidates, steps == SPLIT)
    limit, cost = LIMIT, by_arm(sample.cost(0.05), sample.cost(rate))
    if statistic == "mean":
        limit, cost = sample.mean, by_arm(sample.y - abs(sample.mean) / 2 - sample.y.std(), sample.y)
    tables = {
        "guardrails": [{"metric": "cost", "statistic": statistic, "limit": float(limit)}],
        "sampling": {"samples": 60},
        "rollout": {"steps": steps},
        "promotion": {"samples": 200, "blocks": 10},
    }
    return study(seed, candidates, **tables), System(
        y=plainly_better(np.zeros(cost.shape[1])), cost=cost, **sample.fields
    )


def watch(stream, seed, events, shift=0.0, rate=0.05):
    """A promotion, whose loss later grows by `shift` standard deviations, or whose cost goes from 5% to `rate`."""
    sample = stream(np.random.default_rng(seed), events + 1000, False)
    loss = np.log(sample.y) if sample.transform == "log" else sample.y
    late = np.arange(len(loss)) >= STEADY
    tables = {
        "watch": True,
        "limits": {"events": events},
        "guardrails": [{"metric": "cost", "limit": LIMIT}],
        "sampling": {"samples": 60},
        "promotion": {"samples": 900},
    }
    y, cost = plainly_better(loss / loss.std() + shift * late), sample.cost(np.where(late, rate, 0.05))
    return study(seed, **tables), System(y=y, cost=cost, **sample.fields)


def by_arm(baseline, candidate):
    return np.array([np.atleast_2d(baseline)[0], np.atleast_2d(candidate)[-1]])


def plainly_better(loss):
    return by_arm(loss + 3, loss)


def promoted(case):
    return bool(of_kind(run_in_batches(*case), journal.Promoted))


def promoted_and_events(case):
    entries = run_in_batches(*case)
    return bool(of_kind(entries, journal.Promoted)), entries[-1].at.position


def events_to_abort(case):
    """Of the candidate, whatever the cause."""
    (ended,) = of_kind(run_in_batches(*case), journal.TrialEnded)
    return ended.candidate.plain.count if ended.status == "aborted" else math.inf


def aborted_in_timed_trial(case, planned, events):
    """The trial goes on far beyond its planned events, since its minimum time does not pass."""
    tuned, system = case
    sampling = tuned.sampling.model_copy(update={"samples": planned, "min_seconds": 1.0})
    loop = Loop(Analyzer())
    loop.open_round(tuned.model_copy(update={"sampling": sampling}), [], [], [], 0)
    loop.start(tuned.limits, False, 0)
    while loop.wants_plan:
        loop.plan(0)
    while loop.current_trial and loop.position < events:
        arms = list(
            map(loop.directive.arm_at, np.random.default_rng([tuned.seed, loop.position]).random(5000).tolist())
        )
        records = system.events(loop.position, [int(arm.configuration["x"] != BASELINE) for arm in arms])
        loop.observe(Events(list(map(to_json, records)), [arm.tag for arm in arms]), 0)
    return any(each.status == "aborted" for each in of_kind(loop.drain(), journal.TrialEnded))


def aborted(case):
    return events_to_abort(case) < math.inf


def first_alarm(case):
    return next(iter(of_kind(run_in_batches(*case), journal.Alarmed)), None)


def events_to_alarm(case):
    """After the change; below zero if it rang before."""
    alarm = first_alarm(case)
    return alarm.at.position - STEADY if alarm else math.inf


def better_before_and_after(stream, seed):
    """The naive verdict, without the loop: 900 events of the baseline, then 900 of the candidate, and a t-test."""
    sample = stream(np.random.default_rng(seed), 1800, False)
    y = np.log(sample.y) if sample.transform == "log" else sample.y
    p = t_test(Summary.of(y[:900]), Summary.of(y[900:]), sign=1, alpha=0.05, pooled=True).p
    return p is not None and p <= 0.05
