"""Jobs on the services of `deploy/stack run`."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from datetime import datetime

from tests.support import FASTGAME, ROOT, Project

MASTER = "--flink_master=localhost:8081"
JOB_SERVER = ["--job_endpoint=localhost:8099", "--environment_type=LOOPBACK", "--parallelism=2"]
FLINK = [*JOB_SERVER, MASTER]

# The command has no way to choose the noise key, and must not have one.
_WITH_KNOWN_KEY = """
import sys
from functools import partial
from fastgame_beam.pipelines import cli, launch
from tests.support import KEY
launch.run_job = partial(launch.run_job, noise_key=KEY)
sys.exit(cli.main())
"""


def rest(path, body=None, method=None):
    data = body and json.dumps(body).encode()
    request = urllib.request.Request(f"http://localhost:8081/{path}", data, method=method)
    with urllib.request.urlopen(request) as response:
        return json.load(response)


def through_java(topic):
    topic.input["kafka"]["expansion_service"] = "localhost:8097"
    return topic


def running_jobs():
    jobs = rest("jobs")["jobs"]
    return [job["id"] for job in jobs if job["status"] not in ("FINISHED", "CANCELED", "FAILED")]


class Launch:
    """`fastgame run` in a process of its own, as a context that leaves nothing running."""

    def __init__(self, project: Project, *options, known_key=False, environment=None):
        self.project, self._log = project, project.folder / f"run-{time.time_ns()}.log"
        command = [sys.executable, "-c", _WITH_KNOWN_KEY] if known_key else FASTGAME
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, "run", project.file, *options],
                stdout=log,
                stderr=log,
                cwd=ROOT,
                env=os.environ | (environment or {}),
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self.process.poll() is None:
            for job in running_jobs():
                rest(f"jobs/{job}", method="PATCH")
            self.kill_workers()
            self.process.kill()
            self.process.wait()

    @property
    def said(self):
        return self._log.read_text()

    @property
    def released(self):
        folder = self.project.out / "releases"
        return len(os.listdir(folder)) if folder.exists() else 0

    def kill_workers(self):
        """All of them: Flink takes three minutes to miss one that has had no work yet."""
        listing = ["ps", "-o", "pid=", "--ppid", str(self.process.pid)]
        for worker in subprocess.run(listing, capture_output=True).stdout.split():
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(worker), signal.SIGKILL)

    def until(self, condition, seconds=180):
        deadline = time.monotonic() + seconds
        while not condition():
            assert self.process.poll() is None and time.monotonic() < deadline, self.said
            time.sleep(0.2)

    def until_now_is_out(self):
        """Waits for the step that the wall clock is in. Steps must be seconds."""
        start = datetime.fromisoformat(self.project.settings["steps"]["start"]).timestamp()
        step = int(time.time() - start) + 1
        self.until(lambda: self.released >= step)

    def exit_code(self, seconds=180):
        try:
            return self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            raise AssertionError(self.said) from None
