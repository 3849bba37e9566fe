"""The Elasticsearch store."""

from adaptor.stores.elastic.store import ElasticsearchStore

__all__ = ["ElasticsearchStore"]
