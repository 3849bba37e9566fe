"""Decoding Avro, Protobuf and JSON Schema messages to JSON, with the schemas of a Confluent-compatible registry."""
