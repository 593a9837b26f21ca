"""Turns batches of records into the events and queries that a plan's releases need."""
