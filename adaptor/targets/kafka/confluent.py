"""The reader on confluent-kafka. It fails as the one on kafka-python does."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from kafka import errors

from adaptor.errors import AdaptorError
from adaptor.targets.kafka.cluster import NO_EPOCH, Offsets, Partition
from adaptor.targets.kafka.failures import close_quietly, reading
from adaptor.targets.kafka.readers import FETCH_BYTES, FETCH_WAIT_MS, RecordBatch
from adaptor.targets.kafka.settings import KafkaSettings


class ConfluentReader:
    def __init__(self, settings: KafkaSettings, starts: Mapping[Partition, int], in_detail: bool) -> None:
        import confluent_kafka

        self._settings, self._in_detail = settings, in_detail
        self._failures: list[Exception] = []
        failures = self._failures

        def on_error(error: Any) -> None:
            # librdkafka tries these again for ever. A broker that is merely away shows in the feed's probe.
            if error.fatal() or error.code() in (error._AUTHENTICATION, error._SSL):
                failures.append(_as_kafka_pythons(error))

        self._message: Any = confluent_kafka.Message
        self._keys = {partition[:2]: partition.key for partition in starts}
        self._positions = {partition.key: offset for partition, offset in starts.items()}
        quiet = logging.getLogger("kafka.librdkafka")
        options = settings.for_confluent() | {
            "group.id": "adaptor",  # required, though never joined
            "enable.auto.commit": False,
            "enable.partition.eof": True,
            "auto.offset.reset": "error",
            "check.crcs": True,
            "fetch.wait.max.ms": FETCH_WAIT_MS,
            "fetch.max.bytes": FETCH_BYTES,
            "fetch.queue.backoff.ms": 10,
            "queued.min.messages": 50_000,
            "queued.max.messages.kbytes": 2 * FETCH_BYTES // 1024,
            "logger": quiet,
            "error_cb": on_error,
        }
        try:
            self._consumer = confluent_kafka.Consumer(options)
            self._consumer.assign([confluent_kafka.TopicPartition(*each[:2], at) for each, at in starts.items()])
        except confluent_kafka.KafkaException as error:
            raise AdaptorError(f"confluent-kafka cannot start: {error}") from None

    def read(self, most: int, seconds: float) -> list[RecordBatch]:
        with reading(self._settings):
            chunks = [] if self._failures else self._consume(most, seconds)
            # What came before a failure is delivered first.
            if self._failures and not chunks:
                raise self._failures[0]
        return chunks

    def positions(self) -> Offsets:
        return self._positions

    def close(self) -> None:
        close_quietly(self._consumer.close, 2)

    def _consume(self, most: int, seconds: float) -> list[RecordBatch]:
        # Asked for many with a time-out, it would wait to have them all.
        messages: list[Any] = self._consumer.consume(most, 0) or self._consumer.consume(1, seconds)
        kind, chunks, done = self._message, [], 0
        # Not the errors themselves, which raise when they are compared with None.
        codes = [None if error is None else error.code() for error in map(kind.error, messages)]
        runs = zip(map(kind.topic, messages), map(kind.partition, messages), codes, strict=True)
        for (topic, number, _), run in groupby(runs):
            own = messages[done : done + len(list(run))]
            done += len(own)
            if (error := own[0].error()) is None:
                chunks += self._chunks(self._keys[topic, number], own)
                self._positions[chunks[-1].key] = chunks[-1].offsets[-1] + 1
            elif error.code() == error._PARTITION_EOF:
                self._positions[self._keys[topic, number]] = own[-1].offset()
            elif error.code() != error.GROUP_AUTHORIZATION_FAILED:  # reading needs no group
                # It cures by itself what it can. After anything else it stalls, or goes on behind the bad batch.
                self._failures.append(_as_kafka_pythons(error))
                break
        return chunks

    def _chunks(self, key: str, messages: list[Any]) -> list[RecordBatch]:
        epoch = messages[0].leader_epoch()
        if epoch != messages[-1].leader_epoch():
            runs = groupby(messages, self._message.leader_epoch)
            return [chunk for _, run in runs for chunk in self._chunks(key, list(run))]
        offsets, bodies = list(map(self._message.offset, messages)), [each.value() or b"" for each in messages]
        times = [each.timestamp()[1] for each in messages] if self._in_detail else []
        headers = [each.headers() or () for each in messages] if self._in_detail else []
        return [RecordBatch(key, offsets, bodies, times, headers, NO_EPOCH if epoch is None else epoch)]


def _as_kafka_pythons(error: Any) -> Exception:
    code, text = error.code(), error.str()
    if code in (error._AUTO_OFFSET_RESET, error._LOG_TRUNCATION):
        kind = errors.OffsetOutOfRangeError
    elif code in (error._BAD_MSG, error._BAD_COMPRESSION):
        kind = errors.CorruptRecordError
    elif code == error._NOT_IMPLEMENTED:
        kind = errors.UnsupportedCodecError
    elif code == error._AUTHENTICATION and "authentication failed" in text.lower():
        # The same code stands for a broker that went away during the login.
        kind = errors.SaslAuthenticationFailedError
    else:
        # The codes above 0 are the broker's own.
        kind = errors.for_code(code) if code > 0 else errors.KafkaError
    failure: Exception = kind(text)
    return failure
