import json
import shutil
from contextlib import closing
from importlib.resources import files

import pytest

import adaptor
from adaptor.core.directive import Arm, Directive, Lane, Split
from adaptor.core.events import EventDemand
from adaptor.errors import InputError
from adaptor.study import load
from crowdnav.installation import require
from crowdnav.settings import RouterParameters
from crowdnav.target import open_target

DEMAND = EventDemand(1000, 1000, 1000)
BASELINE = Arm({}, "baseline")
CANDIDATE = Arm({"re_route_every_ticks": 10}, "candidate")


@pytest.fixture
def study(village, tmp_path):
    """A study in another folder than the working one, with its map beside it."""
    folder = tmp_path / "studies"
    folder.mkdir()
    shutil.copy(village, folder / "village.net.xml")

    def write(parameter="re_route_every_ticks", seed=0, **keys):
        keys = {"type": "crowdnav", "map": "village.net.xml", "regular_cars": 2, "smart_cars": 10, **keys}
        lines = [
            f'name = "village"\nseed = {seed}\nobjective.metric = "overhead"',
            f'parameters.{parameter} = {{ type = "int", low = 10, high = 70, baseline = 60 }}',
            *(f"target.{key} = {json.dumps(value)}" for key, value in keys.items()),
        ]
        (folder / "study.toml").write_text("\n".join(lines))
        return load(folder / "study.toml")

    return write


def batches(target, directive, count):
    target.apply(directive)
    found = []
    while len(found) < count:
        if events := target.poll(DEMAND):
            found.append(events)
    return found


def test_a_batch_holds_the_trips_of_one_tick(study):
    with closing(open_target(study())) as target:
        found = batches(target, Directive(BASELINE), 50)
    events = [[json.loads(body) for body in batch.bodies] for batch in found]
    assert all(len({event["tick"] for event in batch}) == 1 for batch in events)
    assert {key: type(value) for key, value in events[0][0].items()} == {
        "tick": int,
        "overhead": float,
        "complaint": bool,
        "car": str,
        "regular_cars": int,
        "smart_cars": int,
    }


def test_the_candidate_gets_its_share_of_every_cars_trips(study):
    with closing(open_target(study())) as target:
        found = batches(target, Directive(BASELINE, Split(1, BASELINE, CANDIDATE, 0.3)), 800)
    trips = [(json.loads(body)["car"], tag) for b in found for body, tag in zip(b.bodies, b.tags, strict=True)]
    assert [tag for _, tag in trips].count("candidate") / len(trips) == pytest.approx(0.3, abs=0.05)
    assert len(set(trips)) == 10 * 2


def test_trips_under_way_keep_their_tag(study):
    with closing(open_target(study())) as target:
        batches(target, Directive(BASELINE, Split(1, BASELINE, CANDIDATE, 1.0)), 5)
        tags = [tag for batch in batches(target, Directive(BASELINE), 100) for tag in batch.tags]
    assert tags.count("candidate") == 10
    assert tags[-1] == "baseline"


def test_a_seed_repeats_a_run_however_slow_the_machine(study, monkeypatch):
    def run(seed):
        with closing(open_target(study(seed=seed))) as target:
            first = batches(target, Directive(BASELINE), 20)
            return first + batches(target, Directive(BASELINE, Split(1, BASELINE, CANDIDATE, 0.5)), 50)

    fast = run(1)
    monkeypatch.setattr("crowdnav.target.POLL_SECONDS", 0)
    assert fast == run(1) != run(2)


def test_sumo_runs_only_from_the_first_poll_to_the_close(study):
    sumo = require("libsumo")
    with closing(open_target(study())) as target:
        target.apply(Directive(BASELINE))
        assert not sumo.isLoaded()
        target.poll(DEMAND)
        assert sumo.isLoaded()
    assert not sumo.isLoaded()


@pytest.mark.parametrize("mesoscopic", [False, True])
def test_only_the_mesoscopic_mode_is_labelled_in_the_result_the_survey_and_the_events(study, tmp_path, mesoscopic):
    study(mesoscopic=mesoscopic)
    file = tmp_path / "studies" / "study.toml"
    file.write_text(f'{file.read_text()}\nlimits.events = 20\nstore.path = "adaptor.db"')
    for _ in range(2):
        assert sum("mesoscopic" in note for note in adaptor.run(load(file)).notes) == mesoscopic
    with closing(open_target(load(file))) as target:
        probe = target.probe({})
    assert any("mesoscopic" in finding for finding in probe.findings) == mesoscopic
    assert {json.loads(body).get("mesoscopic", False) for body in probe.events.bodies} == {mesoscopic}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"smart_car": 5}, "Did you mean 'smart_cars'"),
        ({"smart_cars": 0}, "smart_cars"),
        ({"map": "missing.net.xml"}, "Cannot read the map .*missing.net.xml"),
        ({"map": "."}, "Cannot read the map"),
        ({"map": "study.toml"}, "not a SUMO network"),
        ({"parameter": "reroute_ticks"}, "Did you mean 're_route_every_ticks'"),
    ],
)
def test_a_wrong_study_is_refused_on_opening(study, keys, message):
    with pytest.raises(InputError, match=message):
        open_target(study(**keys))


def test_a_configuration_that_the_router_cannot_use_is_never_put_in_force(study):
    with closing(open_target(study())) as target:
        target.apply(Directive(BASELINE))
        with pytest.raises(InputError, match="re_route_every_ticks = 0"):
            target.apply(Directive(BASELINE, Split(1, BASELINE, Arm({"re_route_every_ticks": 0}, "candidate"), 1.0)))
        assert set(target.poll(DEMAND).tags) <= {"baseline"}


def test_each_candidate_of_a_group_gets_trips(study):
    further = (Lane(Arm({"re_route_every_ticks": 20}, "second"), 0.5, 0.3),)
    with closing(open_target(study())) as target:
        found = batches(target, Directive(BASELINE, Split(1, BASELINE, CANDIDATE, 0.3, further=further)), 60)
    assert {tag for batch in found for tag in batch.tags} == {"baseline", "candidate", "second"}


def test_the_demo_tunes_every_parameter_and_runs():
    demo = load(files("crowdnav") / "demo.toml")
    assert list(demo.parameters) == list(RouterParameters.model_fields)
    with closing(open_target(demo)) as target:
        [batch] = batches(target, Directive(Arm(demo.baseline, "baseline")), 1)
    assert {demo.objective.metric, demo.guardrails[0].metric} <= json.loads(batch.bodies[0]).keys()
