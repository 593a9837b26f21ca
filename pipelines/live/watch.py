"""Follows a live job by the files that it writes, which looks the same on every runner.

A stream that is stalled, or that rejects every message, still looks healthy to its runner. This
logs each published step, and warns of an overdue step and of rejected (unusable) messages.
"""

import json
import logging
import time

from fastgame_beam.core.steps import now_micros
from fastgame_beam.pipelines.console import PROGRESS
from fastgame_beam.pipelines.job_file.job import Job
from fastgame_beam.transforms import storage
from fastgame_beam.transforms.outputs.output_folder import latest_step, release_name
from fastgame_beam.transforms.planning.timing import horizon_notice

_LOG = logging.getLogger(__name__)
_PATIENCE_SECONDS = 120
_REJECTS_SECONDS = 10


def rejects_folder(job: Job) -> str:
    """Returns the secret folder in which workers list the messages that they could not use."""
    return f"{job.state}/rejects"


class Watch:
    """Polled by a live job's supervisor, to report progress, stalls and rejected messages.

    Attributes:
        released: The last step that is published. Steps are published in order.
    """

    def __init__(self, job: Job) -> None:
        self._job = job
        self._steps = job.plan.steps
        self.released = latest_step(job.output.path, snapshots=False)
        self._moved_at = time.monotonic()  # when the job was last seen to keep up
        self._rejects_at = time.monotonic()  # when its rejects were last listed
        # The files of rejects that earlier launches left, or None once new ones are reported.
        self._rejects: set[str] | None = set(storage.names_in(rejects_folder(job)))

    @property
    def complete(self) -> bool:
        return self.released == self._steps.count

    def update(self) -> None:
        """Looks for new steps, and tells the operator what needs attention."""
        steps = self._steps
        output = self._job.output
        before = self.released
        # The last step that has ended and whose wait for late events is over.
        due = steps.ended_by(now_micros() - steps.lateness_micros)
        while self.released < due and storage.exists(
            f"{output.path}/{release_name(self.released + 1, output.format)}"
        ):
            self.released += 1
        if self.released > before:
            PROGRESS.info("Released step %s of %s", f"{self.released:,}", f"{steps.count:,}")
            if notice := horizon_notice(self._job.plan, before, self.released):
                _LOG.log(logging.INFO if self.complete else logging.WARNING, notice)
        if self.released > before or self.released >= due:
            self._moved_at = time.monotonic()
        elif time.monotonic() - self._moved_at > _PATIENCE_SECONDS:
            self._moved_at = float("inf")  # one warning for each stall
            _LOG.warning(
                "Step %d is overdue. The job is still starting or reading a backlog, or its "
                "watermark is stalled: docs/deploy.md lists the causes.",
                self.released + 1,
            )
        if self.complete or time.monotonic() - self._rejects_at > _REJECTS_SECONDS:
            self._report_rejects()

    def _report_rejects(self) -> None:
        """Warns of the first rejects of a launch. Noisy releases would hide a wrong schema."""
        folder = rejects_folder(self._job)
        self._rejects_at = time.monotonic()
        if self._rejects is not None and (new := {*storage.names_in(folder)} - self._rejects):
            self._rejects = None
            first = json.loads(storage.read(f"{folder}/{min(new)}").partition(b"\n")[0])
            _LOG.warning(
                "Some messages were rejected, the first for this reason: %s. They are listed in "
                "%s (keep this secret).",
                first["reason"].rstrip("."),
                folder,
            )
