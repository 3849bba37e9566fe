"""Kafka as only the actuator, as only the event source, and after a kill under the plain protocol."""

import json
import math
import time
from pathlib import Path

import adaptor
from live_system import Service, stored_events
from systems import System, eventually, journal, write_study


def tables_of(site, *xs):
    tables = site.study(*xs, promotion={"enabled": False}).model_dump(mode="json", exclude_unset=True)
    return {key: table for key, table in tables.items() if key not in ("target", "rollout")}


def test_kafka_publishes_only_changes_for_another_measurement(site):
    apply = {"type": "kafka", "servers": site.servers, "commands": site.commands, "protocol": "plain"}
    adaptor.run(write_study(tables_of(site, 0.9, 0.1) | {"objective": {"metric": "y"}, "apply": apply}), System())
    assert site.directives() == [{"x": 0.9}, {"x": 0.1}, {"x": 0.9}]


def test_a_topic_s_events_are_attributed_to_what_a_file_held(site):
    def serve(_):
        """An event's time must not be in another configuration's period, so the file is read on both sides of it."""
        while True:
            before, now, after = Path("x.json").read_text(), time.time(), Path("x.json").read_text()
            if before == after:
                return json.loads(after), {"at": math.ceil(1000 * now)}

    Path("x.json").write_text("0.9")
    Service(site, choose=serve)
    apply = {"type": "file", "path": "x.json", "template": "{x}", "settle": 0.2}
    measure = {"type": "kafka", "servers": site.servers, "topics": site.topics, "settle": 0}
    study = write_study(tables_of(site, 0.5, 0.2) | {"apply": apply, "measure": measure})
    assert adaptor.run(study).best == {"x": 0.2}
    scored = {(tag, json.loads(body)["x"]) for body, tag, _ in stored_events(study) if "candidate" in tag}
    assert scored == {("t1.s0.candidate", 0.5), ("t2.s0.candidate", 0.2)}


def test_a_supervisor_sends_a_plain_system_its_baseline_after_a_kill(site):
    study = site.study(target={"protocol": "plain"})
    run = site.spawn()
    eventually(lambda: journal(study, "trial_started"))
    eventually(lambda: site.directives()[-1:] == [{"x": 0.1}])
    run.kill()
    eventually(lambda: any("supervisor restored" in entry["note"] for entry in journal(study, "noted")))
    assert site.directives()[-1] == {"x": 0.9}
