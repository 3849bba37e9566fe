"""A holdback, and `seconds`, on a real Kafka with the released client."""

import json
import random
import signal
import time

import pytest

import adaptor
from live_system import Service, stored_events
from systems import audit, eventually, journal

pytestmark = pytest.mark.usefixtures("kafka_patience")


def test_a_holdback_is_renewed_and_ends_with_its_run(site):
    tables, noise = {"target": {"expiry": 3}, "rollout": {"steps": [0.5], "holdback": 0.3}}, random.Random(0)
    assert adaptor.run(site.study(**tables), lambda c: {"timing": {"y": noise.gauss(c["x"], 0.05)}}).promoted
    study = site.study(watch=True, **tables)
    with site.admin() as admin:
        admin.create_topics([site.commands], wait_for_metadata=True)
    service = Service(site)

    def served():
        return {service.client.choose(user).configuration["x"] for user in range(200)}

    def holdbacks():
        trials = (directive["trial"] for directive in site.directives())
        return [trial for trial in trials if trial and ".h" in trial["control"]["tag"]]

    process = site.spawn()
    eventually(lambda: len(holdbacks()) >= 3)
    eventually(lambda: served() == {0.1, 0.9})
    assert {(each["share"], each["control"]["configuration"]["x"]) for each in holdbacks()} == {(0.7, 0.9)}

    process.kill()
    eventually(lambda: served() == {0.1})
    # Events without a control pile up meanwhile, and must not be taken for a holdback that has fallen silent.
    sent = len(service.sent)
    eventually(lambda: len(service.sent) > sent + 200)
    process = site.spawn()
    eventually(lambda: served() == {0.1, 0.9})
    process.send_signal(signal.SIGTERM)
    process.wait(60)

    assert site.directives()[-1]["trial"] is None
    watched = {(tag.rpartition(".")[2], json.loads(body)["x"]) for body, tag, _ in stored_events(study) if ".h" in tag}
    assert watched == {("candidate", 0.1), ("control", 0.9)}
    assert (len(journal(study, "trial_started")), journal(study, "rolled_back")) == (2, [])
    assert audit(study).ok


def test_events_that_come_late_do_not_overstate_the_throughput(site):
    began, service = time.monotonic(), Service(site, late=100)
    study = site.study(objective={"formula": "count() / seconds", "goal": "maximize"}, promotion={"enabled": False})
    (trial,) = adaptor.run(study).trials
    service.stop()

    # The service waits 20 ms after each 8 requests, however fast the machine is.
    assert trial.samples / (time.monotonic() - began) < trial.mean <= 400
    assert not any(rejection for _, tag, rejection in stored_events(study) if tag.startswith("t"))
    assert audit(study).ok
