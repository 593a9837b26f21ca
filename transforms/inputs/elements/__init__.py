"""Turns the elements of a user's own PCollection into batches of records."""
