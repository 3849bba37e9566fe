"""The Elasticsearch store, which also works on OpenSearch."""
