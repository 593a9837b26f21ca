"""Reads Avro: container files, bare records and their schemas."""
