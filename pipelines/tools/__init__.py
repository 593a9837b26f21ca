"""What explains, tests or reads a job, and publishes nothing. It may import `runs` and below."""
