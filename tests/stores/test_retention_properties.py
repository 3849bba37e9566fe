"""Whatever the loop goes through, deleting every event that it does not need changes no decision."""

from hypothesis import settings
from hypothesis.stateful import rule

import test_loop_properties
from adaptor.loop.analyze.analyzer import Analyzer
from adaptor.loop.machine import Loop
from adaptor.queries.audit import audit
from adaptor.stores.base import Deleted, EventPage, EventsDeletedError
from adaptor.stores.journal import restored_loop
from adaptor.stores.retention import first_needed
from systems import study


class WithRetention(test_loop_properties.AnyOrder):
    """It is its own store. The audit at the end must agree with the journal from each point of deletion."""

    first_kept = 0

    def __init__(self):
        super().__init__()
        self.deletions = set()

    def store(self):
        super().store()
        self.deletions.add(first_needed(self.loop.state))

    @rule()
    def kill_and_restart(self):
        self.first_kept, before = max(self.deletions), self.loop
        self.loop = restored_loop(self, "test", self.entries)
        assert self.loop.drain() == []
        assert (self.loop.position, self.loop.directive) == (before.position, before.directive)
        self.start()

    def teardown(self):
        if hasattr(self, "loop"):
            self.first_kept = 0
            super().teardown()
            trials = audit(self, "test").trials
            points = sorted(self.deletions - {0})
            for first_kept in {*points[:: len(points) // 3 + 1], *(point // 2 + 1 for point in points[-1:])}:
                self.first_kept = first_kept
                found = audit(self, "test")
                assert found.mismatch is None
                assert found.unchecked.events >= first_kept
                assert found.trials + found.unchecked.trials == trials

    def deleted(self, _):
        return Deleted(self.first_kept)

    def events(self, name, start=0):
        if start < self.first_kept:
            raise EventsDeletedError(name, self.first_kept)
        if start < len(self.stream):
            yield EventPage(self.stream[start:], [], self.rejections[start:])


TestWithRetention = WithRetention.TestCase
TestWithRetention.settings = settings(max_examples=6, stateful_step_count=20)


def test_audit_of_a_search_that_counts_late_events_can_begin_anywhere():
    machine = WithRetention()
    tuned = study(
        search={"events": 3000},
        rollout={"steps": [0.5], "holdback": 0.2},
        guardrails=[{"metric": "bad", "limit": 0.4}],
        watch=True,
    )
    machine.begin([0.5], watch=True, approval=False, workers=1, candidates=3, seconds=0, seed=0, goals={})
    machine.study, machine.entries, machine.loop = tuned, [], Loop(Analyzer())
    machine.loop.open_round(tuned, [], [], [], 0)
    machine.start()
    for _ in range(4):
        machine.serve(batches=40, size=30, late=9, trouble=None)
        machine.kill_and_restart()
    assert any(getattr(entry, "late", None) for entry in machine.entries)
    for first_kept in sorted(machine.deletions):
        machine.first_kept = first_kept
        assert audit(machine, "test").mismatch is None
