"""Killing runs at random moments, and checking the store afterwards. benchmarks/kafka_soak.py also uses it."""

import random
import time
from itertools import pairwise

import adaptor
from live_system import Service, begin, stored_events
from systems import audit, eventually, journal

STEPS = [0.1, 0.2, 0.3, 0.5]
SHORT_CLAIM = "from adaptor.stores.elasticsearch import lease; lease.LEASE_SECONDS = 1.5"


def assert_all_stored_once(study, service):
    service.stop()
    remaining = len(service.sent) - len(stored_events(study))
    if remaining:
        adaptor.run(study.model_copy(update={"limits": study.limits.model_copy(update={"events": remaining})}))
    assert sorted(body for body, _, _ in stored_events(study)) == sorted(service.sent)
    assert audit(study).mismatch is None


def assert_kills_lose_nothing(site, store, kills, on_kill=lambda _: None):
    """Also asserts that no trial's share skipped a step or fell. Returns the numbers of events and of trials."""
    candidates = 15 * kills
    xs = [0.75 * n / candidates for n in range(1, candidates)]
    study = site.study(*xs, store=store, rollout={"steps": STEPS}, sampling={"samples": 40})
    begin(study)
    service, chance = Service(site), random.Random(0)
    for done in range(kills):
        # The store's own tests wait out a killed run's claim in full.
        process = site.spawn(first=SHORT_CLAIM if store["type"] == "elasticsearch" else None)
        eventually(lambda runs=done + 2: len(journal(study, "run_started")) == runs, seconds=60)
        if done % 5 == 4:  # on a slow machine, every kill would otherwise come while it catches up
            begun = len(journal(study, "trial_started"))
            eventually(lambda begun=begun: len(journal(study, "trial_started")) > begun)
        time.sleep(chance.uniform(0, 2))
        process.kill()
        process.wait()
        on_kill(done + 1)

    assert_all_stored_once(study, service)
    shares = {}
    for directive in site.directives():
        if trial := directive["trial"]:
            shares.setdefault(trial["salt"], [-1]).append(STEPS.index(trial["share"]))
    assert len(shares) >= 3
    assert all(later - earlier in (0, 1) for seen in shares.values() for earlier, later in pairwise(seen))
    return len(service.sent), len(shares)
