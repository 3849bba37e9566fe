"""Where reading has got to in a partition, and what Kafka has dropped around that place since."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from adaptor.core.formatting import counted
from adaptor.targets.kafka.cluster import NO_EPOCH, KafkaCluster, Offsets, Partition


class PartitionPosition(NamedTuple):
    offset: int
    """The next to read."""
    epoch: int = NO_EPOCH
    """That of a leader whose log reached this far. A later leader may have less of it, and fill the rest anew."""


Marks = dict[str, PartitionPosition]
"""By the partition's key."""


def cut_short(
    cluster: KafkaCluster, partitions: Sequence[Partition], marks: Mapping[str, PartitionPosition]
) -> Offsets:
    """Where a new leader's log parts from what was read. This shows even after it has grown past the mark again."""
    elected = {each: marks[each.key].epoch for each in partitions if NO_EPOCH < marks[each.key].epoch < each.epoch}
    return {key: end for key, end in cluster.epoch_ends(elected).items() if 0 <= end < marks[key].offset}


def checked(
    cluster: KafkaCluster, partitions: Sequence[Partition], marks: Mapping[str, PartitionPosition], ends: Offsets
) -> tuple[Marks, list[str]]:
    """The marks to go on from, and a note for each move. `ends` must be newer than `marks`."""
    cuts, beginnings = cut_short(cluster, partitions, marks), cluster.beginnings(partitions)
    found, notes = {}, []
    for each in partitions:
        offset, epoch = marks[each.key]
        if (end := cuts.get(each.key, ends[each.key])) < offset:
            notes.append(
                f"Partition {each.number} of {each.topic} went back from offset {offset} to {end}. "
                "Events that it took just before may be missing."
            )
            offset = end
        if (gone := beginnings[each.key] - offset) > 0:
            where = f"partition {each.number} of {each.topic}"
            notes.append(f"Kafka deleted up to {counted(gone, 'event')} in {where} before they were read.")
            offset += gone
        found[each.key] = PartitionPosition(offset, max(epoch, each.epoch))
    if notes:
        # The offsets may be those of a topic that was made anew just now.
        cluster.confirm(partitions)
    return found, notes


def made_anew(topic: str) -> str:
    return f"The topic {topic} was deleted and made anew. Events of the old one that were not read yet are gone."


def epoch_key(key: str) -> str:
    """Where a cursor keeps the epoch of a partition's mark."""
    return f"{key}/epoch"
