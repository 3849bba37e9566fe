"""Actions while the strategy is choosing. A real one is held at a gate, as its own time depends on the machine."""

import threading
from contextlib import contextmanager

import pytest

from adaptor.search.strategies.listed import Listed
from running import SlowSystem, listed, running
from systems import audit, in_process, journal


@pytest.fixture
def choosing(monkeypatch):
    """Runs a study, and holds its first proposal until the block ends. Gives the histories that were asked about."""
    entered, gate, histories, propose = threading.Event(), threading.Event(), [], Listed.propose

    def held(self, history):
        histories.append(history)
        entered.set()
        gate.wait()
        return propose(self, history)

    @contextmanager
    def holding():
        try:
            assert entered.wait(60)
            yield histories
        finally:
            gate.set()

    monkeypatch.setattr(Listed, "propose", held)
    return holding


def test_pause_is_taken_at_once_and_the_proposal_is_not_made_twice(choosing):
    study = listed(0.1)
    with running(study, SlowSystem()) as run:
        with choosing() as histories:
            in_process("pause", "study.toml")
            in_process("resume", "study.toml")
            assert journal(study, "trial_started") == []
        assert run.result().configuration == {"x": 0.1}
    assert len(histories) == 1
    assert audit(study).ok


def test_proposal_that_an_action_outdates_is_made_again(choosing):
    study = listed(0.1)
    with running(study, SlowSystem()) as run:
        with choosing() as histories:
            in_process("propose", "study.toml", "x=0.5")
        trials = run.result().trials
    assert [trial.configuration["x"] for trial in trials] == [0.5, 0.1, 0.1]
    assert [len(history.trials) for history in histories] == [0, 1]
    assert audit(study).ok
