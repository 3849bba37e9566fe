import signal

import pytest

import adaptor
from live_system import Service
from systems import audit, eventually, in_process, journal

pytestmark = pytest.mark.usefixtures("kafka_patience")


def served(service):
    return {service.client.choose(user).configuration["x"] for user in range(200)}


def test_rollback_reaches_the_system_with_the_loop_down(site, elasticsearch_url):
    service = Service(site)
    study = site.study(store={"type": "elasticsearch", "url": elasticsearch_url})
    assert adaptor.run(study).promoted
    eventually(lambda: served(service) == {0.1})
    in_process("rollback", "study.toml")
    eventually(lambda: served(service) == {0.9})
    assert audit(study).ok


def test_pause_withdraws_the_trial_of_a_living_run_and_of_a_killed_one(site):
    service, study = Service(site), site.study(sampling={"samples": 100_000})
    run = site.spawn()
    eventually(service.on_trial)
    in_process("pause", "study.toml")
    eventually(lambda: site.directives()[-1]["trial"] is None)
    in_process("resume", "study.toml")
    eventually(lambda: site.directives()[-1]["trial"])
    run.send_signal(signal.SIGKILL)
    run.wait()
    in_process("pause", "study.toml")
    assert site.directives()[-1]["trial"] is None
    assert journal(study, "run_ended")[-1]["reason"] == "it was cut off"
    assert audit(study).ok
