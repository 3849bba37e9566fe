"""Chooses each event's arm, for a source that produces its events on request."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate

from adaptor.core.directive import Arm, Directive, Lane, Split, arm_in
from adaptor.core.events import EventDemand
from adaptor.targets.base import draw


def arms_on_request(directive: Directive, demand: EventDemand, seed: int, position: int) -> Iterator[Arm]:
    """Yields the arms of the events from `position` on, until the loop may decide something."""
    if (split := directive.split) is None:
        yield from (directive.baseline for _ in range(min(demand.control, demand.total)))
        return
    lanes = _of_those_that_need_events(split, demand) if demand.group else split.lanes
    left = {split.control.tag: demand.control}
    left |= {lane.candidate.tag: demand.group.get(lane.candidate.tag, demand.candidate) for lane in lanes}
    for place in range(position, position + demand.total):
        if min(left.values()) <= 0:
            return
        arm = arm_in(lanes, draw(seed, split.control.tag, place), split.control)
        left[arm.tag] -= 1
        yield arm


def _of_those_that_need_events(split: Split, demand: EventDemand) -> tuple[Lane, ...]:
    """A member of a group that has its events of this step leaves its share to the others, so that none is wasted.

    Such a source has no users who would have to keep their candidate.
    """
    lanes = [lane for lane in split.lanes if lane.candidate.tag in demand.group]
    shares = [lane.share * split.exposure / sum(each.share for each in lanes) for lane in lanes]
    places = zip(lanes, accumulate(shares, initial=0.0), shares, strict=False)
    return tuple(replace(lane, start=start, share=share) for lane, start, share in places)
