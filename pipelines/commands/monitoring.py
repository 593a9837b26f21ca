"""Reports on a `fastgame run` to a scheduler, so that a failed or lagging job can raise an alert.

It fills in the object that `--json` prints, and keeps the Prometheus file of `--metrics-file` up to
date. Both hold exact counts, so that file must not lie in the public output folder.

The run itself knows nothing of this. Its status is read from the state and the output, as
`fastgame status` reads it, so one-off runs, `--follow` and live jobs are all watched alike.
"""

import contextlib
import logging
import os
import threading
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

from fastgame_beam.core.errors import FastGameError
from fastgame_beam.pipelines.commands.outcome import classify
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.pipelines.runs.prometheus import MetricsFile
from fastgame_beam.pipelines.runs.runner import use_storage_options
from fastgame_beam.pipelines.runs.status import Status, read_status

_LOG = logging.getLogger(__name__)
REFRESH_SECONDS = 10.0


class Monitor:
    """Watches one launch. A fault in watching is only a warning: it never fails a run.

    Args:
        job_file: The job file's path.
        metrics_path: Where to keep the Prometheus file, if anywhere.
        fields: The object of `--json`, to fill in.
    """

    def __init__(self, job_file: str, metrics_path: str | None, fields: dict[str, Any]) -> None:
        self._fields = fields
        self._metrics = None
        self._job: Job | None = None
        self._first_status: Status | None = None
        self._stop = threading.Event()
        self._refresher = threading.Thread(target=self._refresh, daemon=True)
        if metrics_path:
            self._metrics = MetricsFile(metrics_path, os.path.abspath(job_file))
            self._metrics.check_place()

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """Reports how the enclosed launch ends, even if its job file cannot be read."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            self._finish(classify(error).exit_code)
            raise
        self._finish(0)

    def watch(self, job: Job, beam_arguments: Sequence[str]) -> None:
        """Begins to report on the job, which is about to run with these options for Beam."""
        if self._metrics:
            try:
                # Refuses a metrics file inside either of the job's folders.
                self._metrics.check_place(job.output.path, job.state)
            except FastGameError:
                self._metrics = None  # not even the refusal may be written there
                raise
        use_storage_options(beam_arguments)
        self._job = job
        self._first_status = self._status()
        if self._metrics:
            self._write(self._first_status, None)
            self._refresher.start()

    def _refresh(self) -> None:
        while not self._stop.wait(REFRESH_SECONDS):
            self._write(self._status(), None)

    def _finish(self, exit_code: int) -> None:
        """Stops the refreshing thread, writes the last metrics, and fills in the JSON fields."""
        self._stop.set()
        if self._refresher.is_alive():
            self._refresher.join()
        status = self._status()
        self._write(status, exit_code)
        if status:
            before = _last_step(self._first_status or status)
            self._fields.update(steps_released=_last_step(status) - before, **asdict(status))

    def _status(self) -> Status | None:
        if self._job is None:
            return None
        try:
            return read_status(self._job)
        except (FastGameError, OSError) as error:
            _LOG.warning("The job's status cannot be read: %s", error)
            return None

    def _write(self, status: Status | None, exit_code: int | None) -> None:
        if self._metrics is None:
            return
        try:
            self._metrics.write(status, exit_code)
        except OSError as error:
            _LOG.warning("%s cannot be written: %s.", self._metrics.path, error.strerror)


def _last_step(status: Status) -> int:
    return status.last_step.step if status.last_step else 0
