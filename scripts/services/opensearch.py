"""One OpenSearch node, from the distribution that its project publishes for integration tests."""

from pathlib import Path

from .downloads import opensearch_home
from .elasticsearch import Elasticsearch


class OpenSearch(Elasticsearch):
    name = "OpenSearch"
    default_port = 19210
    variable_prefix = "OPENSEARCH"

    def _download(self) -> Path:
        return opensearch_home()

    def _node_settings(self) -> dict[str, object]:
        return {key: value for key, value in super()._node_settings().items() if not key.startswith("xpack.")}
