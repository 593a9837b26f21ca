"""Turns records into the engine's events and queries. It may import `planning` and below."""
