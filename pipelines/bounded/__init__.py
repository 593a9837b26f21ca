"""A run on files, which goes on from the last. It may import `runs` and `job_file`."""
