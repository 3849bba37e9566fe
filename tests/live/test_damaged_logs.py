"""Partitions whose files are damaged, on a broker of their own."""

import os
from contextlib import ExitStack, suppress

import pytest
from kafka import TopicPartition, errors
from kafka.record.util import calc_crc32c

from adaptor.errors import UnavailableError
from kafka_losses import Loop, archived, send, with_workers, work_until
from live_system import Site
from systems import eventually

pytestmark = pytest.mark.usefixtures("kafka_patience")

CLIENTS = ("kafka-python", "confluent")
# Where in a batch the checksum begins, what it covers, and the records.
CHECKSUM, CHECKED, RECORDS = 17, 21, 61


def log_of(broker, site):
    return broker.folder / "data" / f"{site.topics[1]}-0" / f"{0:020}.log"


def bad_batch_stops_the_reading_and_is_named(broker, checksum_fits):
    with Site(broker.servers, (1, 1)) as site:
        studies = [site.study(target={"topics": site.topics[1:], "client": client}) for client in CLIENTS]
        cursor, log = Loop(site, studies[0]).stop(), log_of(broker, site)
        send(site, b"before")
        start = log.stat().st_size
        send(site, b"a" * 500, compression_type="gzip")
        with log.open("r+b") as file:
            batch = bytearray(file.read()[start:])
            batch[RECORDS : RECORDS + 20] = b"\xff" * 20
            if checksum_fits:
                batch[CHECKSUM:CHECKED] = calc_crc32c(bytes(batch[CHECKED:])).to_bytes(4)
            file.seek(start)
            file.write(batch)
        send(site, b"after")

        loops = [Loop(site, study, cursor) for study in studies]
        for loop in loops:
            for _ in range(2):
                with pytest.raises(UnavailableError, match="CorruptRecord"):
                    loop.read_until(b"after")
            assert loop.bodies == [b"before"]
            assert ["CorruptRecord" in note for note in loop.notes] == [True]
        with site.admin() as admin:
            admin.delete_records({TopicPartition(site.topics[1], 0): 2})
        assert [loop.read_until(b"after") for loop in loops] == [[b"after"]] * 2


def lost_tail_is_reported_and_its_offsets_are_read_again(broker):
    """By the time that anyone looks, the partition has grown past where they were."""
    old, new = [b"kept", b"old 1", b"old 2"], [b"new 1", b"new 2", b"new 3"]
    with ExitStack() as stack:
        site = stack.enter_context(Site(broker.servers, (1, 1)))
        site.producer.close()
        alone = [site.study(target={"topics": site.topics[1:], "client": client}) for client in CLIENTS]
        study, log = with_workers(site), log_of(broker, site)
        loops, kept = [Loop(site, each) for each in (study, *alone)], []

        def fill():
            send(site, old[0])
            kept.append(log.stat().st_size)
            send(site, *old[1:])

        eventually(lambda: is_up(site))
        work_until(study, lambda: archived(study) == old, first=fill)
        assert [loop.read_until(old[-1]) for loop in loops] == [old] * 3
        cursors = [loop.stop() for loop in loops]
        broker.stop(gracefully=True)
        # As after a power cut, but the next start need not wait out the last one's session.
        (broker.folder / "data" / ".kafka_cleanshutdown").unlink(missing_ok=True)
        os.truncate(log, kept[0])
        broker.start()
        eventually(lambda: is_up(site))
        send(site, *new)

        note = f"Partition 0 of {site.topics[1]} went back from offset 3 to 1."
        [said] = work_until(study, lambda: new[-1] in archived(study))
        assert said.startswith(note)
        assert archived(study) == old + new
        loops = [Loop(site, each, cursor) for each, cursor in zip((study, *alone), cursors, strict=True)]
        assert [(loop.read_until(new[-1]), loop.notes) for loop in loops] == [(new, [said])] * 3


def is_up(site):
    """With a coordinator for groups, and a leader for every partition."""
    with site.admin() as admin, suppress(errors.RetriableError):
        admin.list_group_offsets("nobody")
        return all(each["leader_id"] >= 0 for topic in admin.describe_topics() for each in topic["partitions"])


def test_bad_batches_and_a_lost_tail(own_kafka):
    """One test, since the broker's starts take most of the time."""
    for checksum_fits in (False, True):
        bad_batch_stops_the_reading_and_is_named(own_kafka, checksum_fits)
    lost_tail_is_reported_and_its_offsets_are_read_again(own_kafka)
