"""A live system, reached through Kafka."""

from __future__ import annotations

from adaptor.study import Study
from adaptor.targets.base import Target
from adaptor.targets.kafka.settings import settings_of
from adaptor.targets.kafka.target import KafkaTarget


def open_target(study: Study) -> Target:
    return KafkaTarget(study.name, settings_of(study))
