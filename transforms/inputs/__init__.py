"""Readers that turn files and messages of every format into column batches."""
