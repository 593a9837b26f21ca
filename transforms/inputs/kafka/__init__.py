"""Reads Kafka through `confluent-kafka`, with no Java."""
