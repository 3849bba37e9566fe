"""A consumer's position in a partition, and the detection of events lost to log truncation or retention."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from adaptor.core.formatting import counted
from adaptor.targets.kafka.cluster import NO_EPOCH, KafkaCluster, Offsets, Partition


class PartitionPosition(NamedTuple):
    offset: int
    """The offset to read next."""
    epoch: int = NO_EPOCH
    """The epoch of a leader whose log reached this offset. A later leader may truncate the log and reuse offsets."""


Positions = dict[str, PartitionPosition]
"""Positions by `Partition.key`."""


def find_truncations(cluster: KafkaCluster, partitions: Sequence[Partition], positions: Positions) -> Offsets:
    """Returns the offsets at which a new leader truncated what was read, even if its log has since grown past them."""
    elected = {each: epoch for each in partitions if NO_EPOCH < (epoch := positions[each.key].epoch) < each.epoch}
    return {key: end for key, end in cluster.epoch_ends(elected).items() if 0 <= end < positions[key].offset}


def validate_positions(
    cluster: KafkaCluster, partitions: Sequence[Partition], positions: Positions, ends: Offsets
) -> tuple[Positions, list[str]]:
    """Returns the positions to resume from, and a note for each loss. `ends` must be newer than `positions`."""
    truncations, start_offsets = find_truncations(cluster, partitions, positions), cluster.start_offsets(partitions)
    found, notes = {}, []
    for each in partitions:
        offset, epoch = positions[each.key]
        if (end := truncations.get(each.key, ends[each.key])) < offset:
            notes.append(
                f"Partition {each.number} of {each.topic} went back from offset {offset} to {end}. "
                "Events that it took just before may be missing."
            )
            offset = end
        if (gone := start_offsets[each.key] - offset) > 0:
            where = f"partition {each.number} of {each.topic}"
            notes.append(f"Kafka deleted up to {counted(gone, 'event')} in {where} before they were read.")
            offset += gone
        found[each.key] = PartitionPosition(offset, max(epoch, each.epoch))
    if notes:
        # The offsets may belong to a topic that was recreated just now.
        cluster.check_still_exist(partitions)
    return found, notes


def recreated_topic_note(topic: str) -> str:
    return f"The topic {topic} was deleted and made anew. Events of the old one that were not read yet are gone."


def epoch_key(key: str) -> str:
    """The key under which a cursor keeps a partition's leader epoch."""
    return f"{key}/epoch"
