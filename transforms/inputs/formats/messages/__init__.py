"""Decodes Kafka and Pub/Sub messages: their framing, schemas and envelopes."""
