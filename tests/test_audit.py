from pathlib import Path

import pytest

import adaptor
from systems import COMPLAINTS, System, audit, command, command_json, listing, stored, study

TUNED = listing(0.1, 0.3, 0.5, guardrails=COMPLAINTS)
SET_Y = "UPDATE events SET body = json_set(CAST(body AS TEXT), '$.y', {})"


@pytest.fixture
def finished():
    return adaptor.run(TUNED, System(complaints=lambda c: c["x"] == 0.1))


@pytest.mark.parametrize("steps", [[0.2, 0.5], [1.0]])
def test_eventful_study_passes(steps):
    system = System(complaints=lambda c: c["x"] < 0.05)

    def troubled(configuration):
        event = system(configuration) | {"load": 100 < len(system.calls) < 200}
        return {} if len(system.calls) % 31 == 0 else 1 / 0 if len(system.calls) == 400 else event

    tables = {"guardrails": COMPLAINTS, "situation": {"load": {}}, "rollout": {"steps": steps}}
    tuned = study(search={"budget": 5}, limits={"events": 333}, **tables)
    for again in (False, False, True):
        adaptor.run(tuned, troubled, again=again)
    while not adaptor.run(tuned, troubled).finished:
        pass
    found = audit(tuned)

    assert (found.mismatch, found.events) == (None, len(system.calls) - 1)
    assert min(found.aborts, found.verdicts, found.promotions) >= 1


def test_replay_passes():
    Path("trace.csv").write_text("x,s,y\n0.1,a,5\n0.9,a,3\n0.1,b,1\n0.2,b,\n0.9,b,3\n")
    tuned = study(situation={"s": {}}, target={"type": "replay", "path": "trace.csv"})
    adaptor.run(tuned)

    assert (audit(tuned).mismatch, audit(tuned).trials) == (None, 6)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (SET_Y.format(5) + " WHERE tag LIKE 't4%candidate'", "of trial 4"),
        (SET_Y.format(0.3001) + " WHERE position = (SELECT max(position) FROM events)", "tested.mean is"),
        (SET_Y.format("NULL") + " WHERE position = 50", "Event 50 is stored as accepted"),
        ("UPDATE events SET body = replace(CAST(body AS TEXT), 'true', 'false')", "of trial 1 as aborted"),
        ("DELETE FROM events WHERE position = 300", "the events give"),
        ("DELETE FROM journal WHERE number > (SELECT max(number) - 4 FROM journal)", "which the journal lacks"),
        ("DELETE FROM events WHERE position > 300", "the store has 301"),
        (
            "UPDATE journal SET entry = replace(entry, '0.3}', '0.1}') WHERE entry LIKE '%\"promoted\"%'",
            "configuration.x",
        ),
        ("DELETE FROM journal WHERE entry LIKE '%\"aborted\"%'", "of trial 1 as aborted"),
    ],
)
def test_alteration_is_found(finished, damage, message):
    assert audit(TUNED).ok
    stored(damage)

    assert message in audit(TUNED).mismatch


def test_command_exits_with_1_on_a_mismatch(finished):
    Path("study.toml").write_text(
        'name = "test"\nobjective.metric = "y"\nparameters.x = { type = "float", low = 0, high = 1, baseline = 0.9 }'
    )
    assert "4 trials, 1 abort, 1 verdict, 1 promotion" in command("audit", "study.toml").stdout

    stored(SET_Y.format(0))
    assert not command_json("audit", "study.toml", status=1)["ok"]
