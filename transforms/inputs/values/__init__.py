"""Reads a column as keys, numbers or times, whatever its format. It imports only `core`."""
