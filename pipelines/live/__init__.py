"""A streaming job on messages, and its supervision. It may import `runs` and `job_file`."""
