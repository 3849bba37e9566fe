"""The field `adaptor_seconds` for a source that cannot time each event, such as a stream.

Each tag is charged the time for which it was in force and settled, and only its own events share that time. So the
wait for an event always counts, and a backlog of earlier events, read in an instant, never makes an arm look fast.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from adaptor.core.events import FOREIGN, SECONDS_FIELD, Events

MAX_TAGS = 256


@dataclass(slots=True)
class _Account:
    seconds: float = 0.0
    events: int = 0


class MeasurementClock:
    """Call `begin` for each directive, and for each poll `charge` and then `shares`."""

    def __init__(self) -> None:
        self._tag, self._unshared = "", 0.0
        self._accounts: dict[str, _Account] = {}

    def begin(self, tag: str) -> None:
        if tag != self._tag:
            self._tag, self._unshared = tag, 0.0
        self._accounts[tag] = self._accounts.pop(tag, _Account())
        if len(self._accounts) > MAX_TAGS:
            del self._accounts[next(iter(self._accounts))]

    def charge(self, seconds: float) -> None:
        self._unshared += max(seconds, 0.0)

    def shares(self, tags: Sequence[str], is_backlog: bool) -> list[float | None]:
        """Each event's seconds, or None if they are not known.

        An event that comes late or in a backlog gets its tag's average, which leaves that tag's rate as it was.
        """
        counts = Counter(tags)
        known = {tag: each.seconds / each.events for tag in counts if (each := self._accounts.get(tag)) and each.events}
        if is_backlog:
            self._unshared = 0.0
        elif count := counts[self._tag]:
            account = self._accounts[self._tag]
            account.seconds, account.events = account.seconds + self._unshared, account.events + count
            known[self._tag], self._unshared = self._unshared / count, 0.0
        return [known.get(tag) for tag in tags]


def with_seconds(events: Events, seconds: Sequence[float | None], untimed_tag: str = "") -> Events:
    """Adds the field to each JSON object that lacks it, and keeps the rest of its text as it came.

    An event whose seconds are None gets 0, and `untimed_tag` in place of an arm's tag, so that it counts for no arm.
    """
    bodies, tags, decoded = list(events.bodies), list(events.tags), events.decoded
    for index, (record, fault, own) in enumerate(zip(decoded.records, decoded.faults, seconds, strict=True)):
        if fault or SECONDS_FIELD in record:
            continue
        member = f'{"," if record else ""}"{SECONDS_FIELD}":{own or 0.0!r}}}'
        bodies[index] = bodies[index].rstrip()[:-1] + member.encode()
        if own is None and tags[index] and not tags[index].startswith(FOREIGN):
            tags[index] = untimed_tag
    return Events(bodies, tags, events.origins)
