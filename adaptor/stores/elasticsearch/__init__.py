"""The Elasticsearch store."""

from adaptor.stores.elasticsearch.store import ElasticsearchStore

__all__ = ["ElasticsearchStore"]
