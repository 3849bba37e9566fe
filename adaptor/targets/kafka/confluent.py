"""The partition reader that uses confluent-kafka. It raises the same errors as the one that uses kafka-python."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from kafka import errors

from adaptor.errors import AdaptorError
from adaptor.targets.kafka.cluster import NO_EPOCH, Offsets, Partition
from adaptor.targets.kafka.failures import close_quietly, translating_poll_errors
from adaptor.targets.kafka.readers import FETCH_BYTES, FETCH_WAIT_MS, RecordBatch
from adaptor.targets.kafka.settings import KafkaSettings
from adaptor.targets.schema_registry.framing import schema_header


class ConfluentReader:
    def __init__(self, settings: KafkaSettings, starts: Mapping[Partition, int], with_metadata: bool) -> None:
        import confluent_kafka

        self._settings, self._with_metadata = settings, with_metadata
        self._failures: list[Exception] = []
        failures = self._failures

        def on_error(error: Any) -> None:
            # librdkafka retries these for ever. An unreachable broker is detected by EventConsumer.probe instead.
            if error.fatal() or error.code() in (error._AUTHENTICATION, error._SSL):
                failures.append(_to_kafka_python_error(error))

        self._message_class: Any = confluent_kafka.Message
        self._keys = {(partition.topic, partition.number): partition.key for partition in starts}
        self._positions = {partition.key: offset for partition, offset in starts.items()}
        options = settings.for_confluent(failures.append) | {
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
            "logger": logging.getLogger("kafka.librdkafka"),
            "error_cb": on_error,
        }
        try:
            self._consumer = confluent_kafka.Consumer(options)
            self._consumer.assign([confluent_kafka.TopicPartition(*each[:2], at) for each, at in starts.items()])
        except confluent_kafka.KafkaException as error:
            raise AdaptorError(f"confluent-kafka cannot start: {error}") from None

    def read(self, max_records: int, seconds: float) -> list[RecordBatch]:
        with translating_poll_errors(self._settings):
            batches = [] if self._failures else self._consume(max_records, seconds)
            # Deliver the records that came before a failure first.
            if self._failures and not batches:
                raise self._failures[0]
        return batches

    def positions(self) -> Offsets:
        return self._positions

    def close(self) -> None:
        close_quietly(self._consumer.close, 2)

    def _consume(self, max_records: int, seconds: float) -> list[RecordBatch]:
        # With a timeout, `consume` waits for the full count. So take what is ready, or else wait for one message.
        messages: list[Any] = self._consumer.consume(max_records, 0) or self._consumer.consume(1, seconds)
        kind, batches, done = self._message_class, [], 0
        # Group by error code, because an error object raises when it is compared with None.
        codes = [None if error is None else error.code() for error in map(kind.error, messages)]
        runs = zip(map(kind.topic, messages), map(kind.partition, messages), codes, strict=True)
        for (topic, number, _), run in groupby(runs):
            run_messages = messages[done : done + len(list(run))]
            done += len(run_messages)
            if (error := run_messages[0].error()) is None:
                batches += self._batches(self._keys[topic, number], run_messages)
                self._positions[batches[-1].key] = batches[-1].offsets[-1] + 1
            elif error.code() == error._PARTITION_EOF:
                self._positions[self._keys[topic, number]] = run_messages[-1].offset()
            elif error.code() != error.GROUP_AUTHORIZATION_FAILED:  # reading needs no group
                # librdkafka has already retried what it can. After this error it would stall, or skip the bad batch.
                self._failures.append(_to_kafka_python_error(error))
                break
        return batches

    def _batches(self, key: str, messages: list[Any]) -> list[RecordBatch]:
        epoch = messages[0].leader_epoch()
        if epoch != messages[-1].leader_epoch():
            runs = groupby(messages, self._message_class.leader_epoch)
            return [batch for _, run in runs for batch in self._batches(key, list(run))]
        offsets, bodies = list(map(self._message_class.offset, messages)), [each.value() or b"" for each in messages]
        times = [each.timestamp()[1] for each in messages] if self._with_metadata else []
        with_headers = self._with_metadata or self._settings.schema_registry or schema_header(messages[0].headers())
        headers = [each.headers() or () for each in messages] if with_headers else []
        return [RecordBatch(key, offsets, bodies, times, headers, NO_EPOCH if epoch is None else epoch)]


def _to_kafka_python_error(error: Any) -> Exception:
    code, text = error.code(), error.str()
    if code in (error._AUTO_OFFSET_RESET, error._LOG_TRUNCATION):
        kind = errors.OffsetOutOfRangeError
    elif code in (error._BAD_MSG, error._BAD_COMPRESSION):
        kind = errors.CorruptRecordError
    elif code == error._NOT_IMPLEMENTED:
        kind = errors.UnsupportedCodecError
    elif code == error._AUTHENTICATION and "authentication failed" in text.lower():
        # The same code is used when a broker disconnects during the login.
        kind = errors.SaslAuthenticationFailedError
    else:
        # Positive codes are the broker's error codes.
        kind = errors.for_code(code) if code > 0 else errors.KafkaError
    failure: Exception = kind(text)
    return failure
