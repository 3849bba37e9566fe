"""`store.keep_days`, `adaptor list` and `adaptor delete`, as a user meets them."""

import csv
import json
import time
from contextlib import closing
from pathlib import Path

import pytest
from starlette.testclient import TestClient
from typer.testing import CliRunner

import adaptor
from adaptor.cli import app
from adaptor.errors import AdaptorError, ClaimHeldError, InputError, UnavailableError
from adaptor.runtime import retention
from adaptor.stores import open_store
from adaptor.stores.base import Deleted, Store
from adaptor.stores.sqlite import SqliteStore
from adaptor.web.live.access import Access
from adaptor.web.live.app import app_of
from adaptor.web.live.study_feeds import StudyFeeds
from stores.batches import checkpoint, events
from systems import System, X, audit, in_process, journal, stored, write_study

AT_ONCE = {"keep_days": 1e-12}
TABLES = {
    "name": "test",
    "parameters": {"x": X},
    "objective": {"metric": "y"},
    "sampling": {"samples": 60},
    "promotion": {"samples": 200},
    "search": {"strategy": "list", "configurations": [{"x": 0.1}, {"x": 0.5}, {"x": 0.7}]},
}


def ran(file="study.toml", system=None, **tables):
    tuned = write_study(TABLES | tables, file)
    adaptor.run(tuned, system or System())
    return tuned


def deleted(tuned):
    with closing(open_store(tuned, create=False)) as store:
        return store.deleted(tuned.name)


def delete_before(tuned, position):
    with closing(open_store(tuned)) as store, store.claim(tuned.name):
        while store.delete_events(tuned.name, position, time.time()):
            pass


def decisions(tuned):
    return [entry | {"at": entry["at"]["position"]} for entry in journal(tuned) if entry["kind"].startswith("trial")]


def invoke(*arguments, answer=None):
    return CliRunner().invoke(app, list(arguments), input=answer, catch_exceptions=False)


def listed(*arguments):
    return {each["name"]: each for each in json.loads(in_process("list", *arguments, "--json"))["studies"]}


@pytest.mark.parametrize("store", [{}, {"keep_days": 1}])
def test_nothing_is_deleted_unless_asked_for_and_old_enough(store):
    tuned = ran(store=store)
    assert deleted(tuned) == Deleted()
    assert stored("SELECT count(*) FROM events") == [(journal(tuned)[-1]["at"]["position"],)]
    assert audit(tuned).unchecked is None


@pytest.mark.parametrize("days", [0, -1, "soon"])
def test_wrong_retention_is_named(days):
    with pytest.raises(InputError, match=r"store.keep_days"):
        write_study(TABLES | {"store": {"keep_days": days}})


def test_runs_that_stop_in_the_middle_of_trials_decide_the_same_with_retention():
    found = []
    for store in ({"path": "whole.db"}, {"path": "short.db"} | AT_ONCE):
        system = System()
        for _ in range(2):
            tuned = ran(system=system, store=store, limits={"events": 400})
        found.append(decisions(ran(system=system, store=store)))
    assert found[0] == found[1]
    assert deleted(tuned).events == len(system.events)
    assert stored("SELECT count(*) FROM events", "short.db") == [(0,)]


def test_open_trial_keeps_its_events():
    tuned = ran(store=AT_ONCE, limits={"events": 400})
    started = journal(tuned, "trial_started")[-1]["at"]["position"]
    assert 0 < deleted(tuned).events <= started < 400


def test_watch_keeps_only_the_events_since_its_last_checkpoint_and_resumes(monkeypatch):
    monkeypatch.setattr("adaptor.loop.analyze.drift.EVENTS_PER_CHECKPOINT", 1)
    for _ in range(2):
        tuned = ran(store=AT_ONCE, watch=True, limits={"events": 2500})
    watches = [entry["at"]["position"] for entry in journal(tuned, "watching")]
    assert 2500 < deleted(tuned).events == watches[-1] < 5000
    assert audit(tuned).ok


def test_watch_that_a_new_search_ended_holds_nothing_back():
    tuned = ran(store=AT_ONCE, watch=True, limits={"events": 1500})
    adaptor.run(tuned := write_study(TABLES | {"store": AT_ONCE, "limits": {"events": 400}}), System(), again=True)
    assert deleted(tuned).events > 1500
    assert adaptor.run(write_study(TABLES), System()).situations[0].verdict


def test_resume_refuses_when_an_open_trials_events_are_gone():
    tuned = ran(limits={"events": 400})
    delete_before(tuned, 399)
    with pytest.raises(AdaptorError, match="before position 399 were deleted"):
        adaptor.run(tuned, System())


@pytest.mark.parametrize(("error", "warnings"), [(AdaptorError, 1), (UnavailableError, 0)])
def test_failure_to_delete_does_not_end_the_run(monkeypatch, caplog, error, warnings):
    def refuse(*_):
        raise error("No right to delete.")

    monkeypatch.setattr(SqliteStore, "delete_events", refuse)
    assert journal(ran(store=AT_ONCE), "promoted")
    assert caplog.text.count("the store keeps growing. No right to delete.") == warnings


def test_backlog_is_deleted_a_part_at_each_step(monkeypatch):
    ran()
    monkeypatch.setattr("adaptor.stores.sqlite.ROWS_PER_DELETION", 100)
    monkeypatch.setattr(retention, "STEP_SECONDS", -1)
    tuned, system, seen = write_study(TABLES | {"store": AT_ONCE}), System(), []
    adaptor.run(tuned, lambda each: seen.append(deleted(tuned).events) or system(each), again=True)
    assert seen[0] <= 300
    assert len(set(seen)) > 3
    assert stored("SELECT count(*) FROM events") == [(0,)]


def test_audit_says_what_it_cannot_check_and_checks_the_rest():
    tuned = ran()
    whole, second = audit(tuned), journal(tuned, "trial_started")[1]["at"]["position"]
    delete_before(tuned, 10)
    found = json.loads(in_process("audit", "study.toml", "--json"))
    assert (found["ok"], found["trials"], found["promotions"]) == (True, whole.trials - 1, 1)
    assert found["events"] == whole.events - second
    assert found["unchecked"].items() >= {"deleted_events": 10, "events": second, "trials": 1, "promotions": 0}.items()
    assert f"Not checked: the journal up to event {second}, with 1 trial" in in_process("audit", "study.toml")

    stored(f"""UPDATE events SET body = '{{"y": 0.3}}' WHERE position = {whole.events - 1}""")
    assert "tested.mean" in audit(tuned).mismatch
    delete_before(tuned, whole.events)
    assert "1 promotion. Retention" in (said := in_process("audit", "study.toml"))
    assert "No event is left to check." in said
    assert "agrees" not in said


def test_lost_events_do_not_pass_for_deleted_ones():
    delete_before(tuned := ran(), 10)
    stored("DELETE FROM events WHERE position < 400")
    assert not audit(tuned).ok


def test_every_view_says_that_events_are_deleted():
    tuned, note = ran(), "has deleted the first 100 raw events"
    before = json.loads(in_process("status", "study.toml", "--json"))
    with closing(StudyFeeds(tuned)) as feeds, TestClient(app_of(feeds, Access()), base_url="http://localhost") as web:
        assert note not in web.get("/").text
        delete_before(tuned, 100)
        assert note in web.get("/api/result").text
        assert note in web.get("/").text
    after = json.loads(in_process("status", "study.toml", "--json"))
    assert note in after["notes"].pop()
    assert after == before
    in_process("report", "study.toml")
    assert note in Path("report.html").read_text(encoding="utf-8")

    export = invoke("export", "study.toml")
    positions = [int(row["adaptor.position"]) for row in csv.DictReader(export.stdout.splitlines())]
    assert positions == list(range(100, before["events"]["accepted"]))
    assert note in export.stderr


def test_export_goes_on_while_a_run_deletes(monkeypatch):
    tuned, usual = ran(), SqliteStore.events
    total = journal(tuned)[-1]["at"]["position"]

    def deleting_after_a_page(store, name, start=0):
        for page in usual(store, name, start):
            yield page
            delete_before(tuned, 150)

    monkeypatch.setattr("adaptor.stores.sqlite.PAGE", 50)
    monkeypatch.setattr(SqliteStore, "events", deleting_after_a_page)
    export = invoke("export", "study.toml", "-o", "out.csv")
    assert len(Path("out.csv").read_text().splitlines()) == 1 + total - 150
    assert f"Wrote {total - 150:,} events" in export.stderr
    assert "the first 150 raw events" in export.stderr


def test_knowledge_comes_whole_from_the_journal_and_a_replay_is_refused():
    tuned = ran()
    before = journal(ran("a.toml", name="a", knowledge={"studies": ["test"]}))[0]["knowledge"]
    delete_before(tuned, 100)
    assert journal(ran("b.toml", name="b", knowledge={"studies": ["test"]}))[0]["knowledge"] == before != []
    with pytest.raises(AdaptorError, match=r"of 'test' before position 100 were deleted by store.keep_days"):
        adaptor.run(write_study(TABLES | {"name": "c", "target": {"type": "replay", "study": "test"}}))


def test_list_shows_each_study_and_creates_nothing():
    assert "has no study" in in_process("list")
    assert not Path(".adaptor").exists()
    delete_before(tuned := ran(), 100)
    ran("other.toml", name="[b]other", limits={"events": 50})
    with closing(open_store(tuned)) as store:
        store.append("broken", checkpoint(events([1]), entries=["{}"]))
        store.archive("workers", 0, events([1]))
    found = listed()
    assert found == listed("study.toml")
    states = {"test": "finished", "[b]other": "stopped", "broken": "unreadable", "workers": "not started"}
    assert {name: each["state"] for name, each in found.items()} == states
    total = journal(tuned)[-1]["at"]["position"]
    assert found["test"].items() >= {"trials": 4, "promotions": 1, "events": total, "deleted_events": 100}.items()
    assert "[b]other" in in_process("list")


@pytest.mark.parametrize("answer", ["n\n", "\n", ""])
def test_delete_needs_a_yes(answer):
    ran()
    with pytest.raises(AdaptorError, match="Nothing was deleted"):
        invoke("delete", "study.toml", answer=answer)
    assert listed()["test"]["state"] == "finished"


def test_delete_removes_one_study_which_can_then_start_anew():
    ran()
    other = ran("other.toml", name="other")
    done = invoke("delete", "study.toml", "--json", answer="y\n")
    assert json.loads(done.stdout)["trials"] == 4
    assert "can no longer roll it back" in done.stderr
    assert list(listed()) == ["other"]
    assert audit(other).ok
    with pytest.raises(InputError, match=r"no study 'othr'.*other"):
        invoke("delete", "study.toml", "--name", "othr", "--yes")
    assert "Deleted the study 'other'" in in_process("delete", "study.toml", "--name", "other", "--yes")
    assert (audit(tuned := ran()).trials, deleted(tuned)) == (4, Deleted())


def test_delete_is_refused_while_a_run_is_active_or_a_trial_may_be_in_force():
    tuned = ran(limits={"events": 50})
    stored("DELETE FROM journal WHERE entry LIKE '%\"run_ended\"%'")
    with closing(open_store(tuned)) as store, store.claim("test"):
        assert listed()["test"]["state"] == "running"
        with pytest.raises(ClaimHeldError, match="is running"):
            invoke("delete", "study.toml", "--yes")
    assert listed()["test"]["state"] == "cut off"
    with pytest.raises(InputError, match=r"may still be in force.*adaptor resend"):
        invoke("delete", "study.toml", "--yes")
    in_process("resend", "study.toml")
    in_process("delete", "study.toml", "--yes")
    assert listed() == {}


def test_delete_is_refused_while_the_baseline_is_undelivered():
    ran()
    write_study(TABLES | {"apply": {"type": "command", "run": ["false", "{x}"]}})
    with pytest.raises(AdaptorError, match="could not be given its baseline"):
        invoke("resend", "study.toml")
    with pytest.raises(InputError, match="could not give the system its baseline"):
        invoke("delete", "study.toml", "--yes")
    write_study(TABLES)  # The system is gone for good.
    in_process("resend", "study.toml")
    in_process("delete", "study.toml", "--yes")


def test_store_that_cannot_delete_does_all_else(monkeypatch):
    for method in ("deleted", "delete_events", "delete_archived", "delete_study"):
        monkeypatch.setattr(SqliteStore, method, getattr(Store, method))
    assert audit(ran()).ok
    with pytest.raises(InputError, match="cannot delete"):
        invoke("delete", "study.toml", "--yes")
    assert listed()["test"]["deleted_events"] == 0


def test_check_samples_the_events_that_are_kept():
    delete_before(ran(), 100)
    assert invoke("check", "study.toml").exit_code == 0


def test_list_and_delete_count_what_workers_archived():
    with closing(open_store(write_study(TABLES))) as store:
        store.archive("test", time.time(), events(range(7)))
    assert listed()["test"].items() >= {"events": 0, "archived_events": 7}.items()
    assert "7 events that workers archived" in " ".join(invoke("delete", "study.toml", "--yes").output.split())


def test_delete_says_how_to_give_a_name():
    ran()
    with pytest.raises(InputError, match="--name test"):
        invoke("delete", "test", "--yes")
