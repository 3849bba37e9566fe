"""Decisions read reason codes, never sentences, and the audit knows which version of the rules decided."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

import adaptor
from adaptor.stores import open_store
from adaptor.stores.base import FORMAT
from earlier_rules import STUDIES, two_regions
from systems import COMPLAINTS, System, audit, journal, listing, stored

REWORD = "UPDATE journal SET entry = json_replace(entry, '$.reason', 'other words', '$.verdict.reason', 'other words')"
OF_STUDY = "study = (SELECT id FROM studies WHERE name = '{}')"


@pytest.fixture
def earlier():
    shutil.copy(Path(__file__).parent / "released" / "rules-1" / "adaptor.db", ".")


def test_reworded_journal_keeps_its_cap_on_harm_and_passes_its_audit():
    tuned = listing(1.0, 0.99, 0.98, rollout={"stop_worse": False}, limits={"harm": 4})
    first = adaptor.run(tuned, System(noise=0.01))
    stored(REWORD)
    second = adaptor.run(tuned, system := System(noise=0.01))

    assert (first.trials[-1].code, first.trials[-1].reason != second.trials[-1].reason) == ("harm_limit", True)
    assert (system.calls, second.harm.cost) == ([], first.harm.cost)
    assert audit(tuned).mismatch is None


def test_reworded_verdict_passes_and_an_altered_code_does_not():
    tuned = listing(0.1, 0.3, guardrails=COMPLAINTS)
    result = adaptor.run(tuned, System(complaints=lambda c: c["x"] == 0.1))
    assert [each.code for each in (*result.trials, result.verdict)] == ["guardrail", "completed", "completed", "better"]
    assert {entry["rules"] for entry in journal(tuned, "run_started")} == {2}

    stored(REWORD)
    assert (audit(tuned).mismatch, audit(tuned).notes) == (None, [])
    stored("UPDATE journal SET entry = replace(entry, '\"guardrail\"', '\"inferior\"')")
    assert "code is" in audit(tuned).mismatch


def test_sentence_of_format_1_keeps_the_cap_on_harm(earlier):
    result = adaptor.run(STUDIES["capped"], system := System())

    assert (system.calls, result.trials[-1].code) == ([], "harm_limit")
    assert "Raise it to go on" in result.verdict.reason
    assert audit(STUDIES["capped"]).mismatch is None


@pytest.mark.parametrize(("name", "note"), [("regions", "of trial 1 as aborted"), ("zeros", "were 0 or less")])
def test_decision_of_earlier_rules_is_a_note(earlier, name, note):
    found = audit(STUDIES[name])

    assert (found.ok, found.promotions) == (True, 1)
    assert any(note in each for each in found.notes)


@pytest.mark.parametrize(
    "damage",
    [
        "UPDATE events SET body = json_set(CAST(body AS TEXT), '$.y', 0.5) WHERE position = {first}",
        "UPDATE events SET body = json_set(CAST(body AS TEXT), '$.error', json('true')) WHERE position = {first}",
        "DELETE FROM events WHERE position = {first}",
    ],
)
def test_altered_event_still_fails_under_earlier_rules(earlier, damage):
    own = OF_STUDY.format("regions")
    scored = f"SELECT min(position) FROM events WHERE {own} AND tag LIKE 't2%' AND CAST(body AS TEXT) LIKE '%eu%'"
    stored(f"{damage.format(first=f'({scored})')} AND {own}", "adaptor.db")

    assert ("the store has" if damage.startswith("DELETE") else "of trial 2") in audit(STUDIES["regions"]).mismatch


def test_promotion_without_a_won_verdict_fails_under_earlier_rules(earlier):
    lost = "UPDATE journal SET entry = replace(entry, '\"better\":true', '\"better\":false')"
    stored(lost, "adaptor.db")

    assert "'promoted'" in audit(STUDIES["zeros"]).mismatch


def test_study_goes_on_under_todays_rules_and_only_then_is_the_store_marked(earlier):
    with closing(open_store(STUDIES["regions"], create=False)) as store:
        store.journal("regions")
    assert stored("PRAGMA user_version", "adaptor.db") == [(1,)]

    result = adaptor.run(STUDIES["regions"], two_regions(), again=True)
    assert result.verdict.code == "mixed_situations"
    assert stored("PRAGMA user_version", "adaptor.db") == [(FORMAT,)]
    assert audit(STUDIES["regions"]).mismatch is None

    stored("UPDATE journal SET entry = replace(entry, 'mixed_situations', 'not_better')", "adaptor.db")
    assert "verdict.code" in audit(STUDIES["regions"]).mismatch
