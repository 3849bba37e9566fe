"""Several candidates at once on a real Kafka, with today's client, the released one, and both."""

import json
from itertools import count

import pytest

import adaptor
from adaptor.client import Client
from live_system import Service, stored_events
from released_client import released_client
from systems import audit

pytestmark = pytest.mark.usefixtures("kafka_patience")


@pytest.mark.parametrize("fleet", [["new"], ["released"], ["new", "released"]], ids="+".join)
def test_a_fleet_tries_every_candidate_and_tags_each_event_truly(site, fleet):
    kinds = {"new": Client, "released": released_client().Client}
    clients = [site.enter_context(kinds[kind](site.servers, site.commands, site.name, {"x": 0.9})) for kind in fleet]
    users = count()

    def choose(number):
        assignment = clients[number % len(clients)].choose(next(users))
        return assignment.configuration["x"], assignment.tagged({})

    Service(site, choose, late=10)
    tables = {"rollout": {"steps": [0.3, 0.5], "candidates": 3}, "promotion": {"enabled": False}}
    tables |= {"sampling": {"samples": 30}, "guardrails": [{"metric": "bad", "limit": 0.1}]}
    result = adaptor.run(study := site.study(0.0, 0.5, 0.2, **tables))

    is_served = "new" in fleet
    unserved = [] if is_served else ["unserved"] * 2
    assert [trial.code for trial in result.trials] == ["guardrail", *unserved, "completed", "completed"]
    assert result.best == {"x": 0.2}
    assert sum("one at a time" in note for note in result.notes) == (not is_served)
    xs = {f"t{trial.number}": trial.configuration["x"] for trial in result.trials}
    for body, tag, _ in stored_events(study):
        assert json.loads(body)["x"] == (xs[tag[:2]] if tag.endswith("candidate") else 0.9)
    for trial in filter(None, (directive["trial"] for directive in site.directives())):
        exposure = trial["share"] + sum(lane["share"] for lane in trial.get("further", ()))
        assert exposure <= (0.3 if ".s0." in trial["control"]["tag"] else 0.5) + 1e-12
    assert audit(study).mismatch is None
