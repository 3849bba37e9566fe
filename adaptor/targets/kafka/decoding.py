"""Gives batches of Kafka records their JSON bodies, through the study's Schema Registry if it has one."""

from __future__ import annotations

from dataclasses import replace

from adaptor.errors import UnavailableError
from adaptor.targets.kafka.readers import RecordBatch
from adaptor.targets.kafka.settings import KafkaSettings
from adaptor.targets.schema_registry.decoder import MessageDecoder, reject_framed
from adaptor.targets.schema_registry.framing import RecordHeaders
from adaptor.targets.schema_registry.registry import RegistryClient


class BatchDecoder:
    """A sample does not wait for an unknown schema to appear, since nothing of it is stored."""

    def __init__(self, settings: KafkaSettings, is_sample: bool = False) -> None:
        self._table, self._has_failed = f"{settings.table}.schema_registry", False
        self._registry = RegistryClient(settings.schema_registry, self._table) if settings.schema_registry else None
        self._decoder = MessageDecoder(self._registry, waits_for_unknown=not is_sample) if self._registry else None

    def probe(self) -> list[str]:
        """Returns the findings for `adaptor check`, or raises if the registry does not work."""
        if self._registry is None:
            return []
        self._registry.check()
        return [f"{self._registry.name} answers."]

    def check_recovered(self) -> None:
        """Raises while the registry that made the last `decode` fail is still away."""
        if self._has_failed:
            self.probe()

    def decode(self, batches: list[RecordBatch]) -> list[RecordBatch]:
        """Raises UnavailableError if a schema is needed and cannot be had. Then read the same records again."""
        if self._registry is None or self._decoder is None:
            return [replace(each, bodies=reject_framed(each.bodies, each.headers, self._table)) for each in batches]
        if not batches:
            return []
        # Many partitions give many small batches, which are decoded faster as one.
        bodies: list[bytes] = []
        headers: list[RecordHeaders] = []
        for each in batches:
            bodies += each.bodies
            headers += each.headers
        self._registry.begin()
        try:
            bodies, records = self._decoder.decode(bodies, headers)
        except UnavailableError:
            self._has_failed = True
            raise
        self._has_failed, decoded, start = False, [], 0
        for each in batches:
            part = slice(start, start := start + len(each.bodies))
            decoded.append(replace(each, bodies=bodies[part], records=records[part]))
        return decoded
