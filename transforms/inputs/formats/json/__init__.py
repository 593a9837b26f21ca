"""Reads JSON files and JSON records."""
