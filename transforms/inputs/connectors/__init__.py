"""Reads a stream of messages through Beam's own Kafka and Pub/Sub connectors."""
