"""Real Kafka and Elasticsearch servers on loopback, for tests, benchmarks and first steps. Standard library only."""

from .elasticsearch import Elasticsearch
from .kafka import Kafka
from .kafka_cluster import KafkaCluster
from .machine import ServiceError, free_ports, missing_tools, shared_folder
from .opensearch import OpenSearch
from .server import Server

__all__ = [
    "Elasticsearch",
    "Kafka",
    "KafkaCluster",
    "OpenSearch",
    "Server",
    "ServiceError",
    "free_ports",
    "missing_tools",
    "shared_folder",
]
