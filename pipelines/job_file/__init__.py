"""Reads and checks a job file. It imports no other folder of `pipelines`."""
