"""Where the open trials stand. It is stored beside the journal, so that a viewer need read no event."""

from __future__ import annotations

from adaptor.loop.journal import ArmRecord, Reading, Record, Stamp
from adaptor.loop.tags import CANDIDATE, CONTROL
from adaptor.loop.tally import Tally


class OpenTrial(Record):
    trial: int
    done: float
    """From 0 to 1, of the events that it plans for."""
    candidate: ArmRecord
    control: ArmRecord
    readings: tuple[Reading, ...]


class Progress(Record):
    at: Stamp
    trials: tuple[OpenTrial, ...]


def open_trial(tally: Tally) -> OpenTrial:
    goal = sum(step.candidate + step.control for step in tally.started.steps)
    return OpenTrial(
        trial=tally.started.trial,
        done=max(1 - (tally.missing_in_all(CONTROL) + tally.missing_in_all(CANDIDATE)) / goal, 0),
        candidate=tally.record(CANDIDATE),
        control=tally.record(CONTROL),
        readings=tuple(guard.reading() for guard in tally.guards),
    )
