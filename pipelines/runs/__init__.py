"""What every run needs: a runner, and the secret state folder. It may import `job_file`."""
