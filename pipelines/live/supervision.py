"""Polls a submitted live job until its last step, a request to stop, or a lasting failure.

`run_live` picks the supervisor for its runner. A runner restarts a failed stream by itself, so a
*refusal*, which is one of our own errors and would recur, has to be noticed and shown from here.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from apache_beam.runners.runner import PipelineState

from fastgame_beam.core.errors import FastGameError, TemporaryError
from fastgame_beam.pipelines.live.connector_guard import ConnectorGuard
from fastgame_beam.pipelines.live.flink import FORGOTTEN, FlinkJob
from fastgame_beam.pipelines.live.restore_points import RestorePoints
from fastgame_beam.pipelines.live.watch import Watch
from fastgame_beam.pipelines.runs.failures import cause_in, failure, refusal_in, refused

_LOG = logging.getLogger(__name__)
_POLL_SECONDS = 1
_TOPIC_SECONDS = 5
_MESSAGES_SECONDS = 20


class Supervisor:
    """Supervises a job through Beam alone, which can cancel it but cannot save its state."""

    def __init__(self, result: Any) -> None:
        self._result = result

    def run(self, watch: Watch, guards: Sequence[ConnectorGuard], stop: threading.Event) -> None:
        """Returns when the job has ended or `stop` is set, and raises if the job is refused.

        Each second it polls the runner and the output (`watch`), and cancels the job once its last
        step is published. Less often it polls `guards`, which notice changes to a Kafka topic that
        Beam's Java connector would miss.
        """
        ended = False
        guarded_at = time.monotonic()
        while not ended:
            stop.wait(_POLL_SECONDS)
            try:
                ended = self._has_ended()
                watch.update()
                if time.monotonic() - guarded_at > _TOPIC_SECONDS:
                    guarded_at = time.monotonic()
                    self._guard(guards, watch)
                if watch.complete and not ended:
                    self._cancel()
                    ended = True
            except OSError as error:
                _LOG.warning("Cannot see how the job is doing, and will try again: %s.", error)
            if stop.is_set() and not ended:
                self._stop()
                watch.update()
                for guard in guards:
                    with contextlib.suppress(OSError, FastGameError):  # the next start says it
                        guard.update(watch.released)
                return
        if not watch.complete:
            _LOG.info("The job was ended on its runner, after step %d.", watch.released)

    def _guard(self, guards: Sequence[ConnectorGuard], watch: Watch) -> None:
        """Stops the job if a topic has changed in a way that Beam's connector would miss."""
        try:
            for guard in guards:
                guard.update(watch.released)
        except FastGameError:
            self._stop()
            raise

    def _has_ended(self) -> bool:
        if (state := self._result.state) == PipelineState.FAILED:
            self._result.wait_until_finish()  # raises the runner's account of it
        return bool(PipelineState.is_terminal(state))

    def _cancel(self) -> None:
        """Ends a job whose last step is published, and whose state is no longer needed."""
        self._result.cancel()

    def _stop(self) -> None:
        """Leaves the job in such a way that a later launch can go on."""
        _LOG.warning(
            "The job is left to its runner, since cancelling it would lose its state. Workers on "
            "this machine end now. On Flink, pass `--flink_master` to stop with a savepoint."
        )


class DataflowSupervisor(Supervisor):
    """Dataflow retries a stream's failed work for ever, and says why only in the job's messages."""

    def __init__(self, result: Any) -> None:
        super().__init__(result)
        self._since = datetime.now(UTC)  # messages before this have been read
        self._asked_at = -float("inf")

    def _has_ended(self) -> bool:
        if time.monotonic() - self._asked_at > _MESSAGES_SECONDS:
            self._asked_at = time.monotonic()
            for trace in self._errors():
                if refusal := refusal_in(trace):
                    raise refused(
                        f"{refusal} The job keeps its state on Dataflow, and tries again without "
                        "end. Mend the cause and run with `--update`, or cancel it there.",
                        trace,
                    )
                _LOG.warning("Dataflow is retrying after a failure: %s.", cause_in(trace))
        return super()._has_ended()

    def _errors(self) -> list[str]:
        """The job's error messages since the last call."""
        from google.api_core.exceptions import GoogleAPIError

        client = self._result._runner.dataflow_client
        found = []
        page = None
        try:
            while True:
                messages, page = client.list_messages(
                    self._result.job_id(),
                    start_time=self._since,
                    page_token=page,
                    minimum_importance="JOB_MESSAGE_ERROR",
                )
                found += messages
                if not page:
                    break
        except GoogleAPIError as error:
            _LOG.warning("Cannot read the job's messages on Dataflow: %s.", error)
        self._since = max([self._since, *(message.time for message in found)])
        return [message.message_text for message in found]


class FlinkSupervisor(Supervisor):
    """Sees restarts and refusals through Flink's REST API, and notes where the job's state is."""

    def __init__(
        self, result: Any, job: FlinkJob, points: RestorePoints, restored: str | None
    ) -> None:
        super().__init__(result)
        self._job = job
        self._points = points
        self._restored = restored  # the path from which this launch began
        self._last_failure: str | None = None
        self._has_checkpoint = False

    def _has_ended(self) -> bool:
        """Polls Flink, notes where the job can be restored from, and returns whether it has ended.

        It raises if Flink has forgotten the job, or if the job has failed or met a refusal. Any
        other failure is logged once, and Flink restarts the job.
        """
        if (state := self._job.state()) is None:
            return super()._has_ended()
        if state == FORGOTTEN:
            raise self._forgotten()
        if not self._has_checkpoint and (checkpoint := self._job.checkpoint()):
            self._points.running(checkpoint)
            self._has_checkpoint = True
        trace = self._job.last_failure()
        if trace and (state == "FAILED" or refusal_in(trace)):
            self._job.cancel()
            self._points.ended(self._job.restore_point() or self._restored)
            raise failure(trace)
        if trace and trace != self._last_failure:
            self._last_failure = trace
            _LOG.warning("Flink is restarting the job after a failure: %s.", cause_in(trace))
        if state == "CANCELED":
            self._points.ended(self._job.restore_point() or self._restored)
        return state in ("CANCELED", "FINISHED")

    def _forgotten(self) -> FastGameError:
        """Returns the error for a job that Flink no longer knows, with advice on restoring it."""
        if latest := self._points.latest():
            advice = f"Run again to go on from {latest}."
        elif folder := self._points.folder():
            advice = f"Run again with the newest checkpoint in {folder} as `--savepoint_path`."
        else:
            advice = "No checkpoint of it was seen. Run again."
        return TemporaryError(
            f"Flink no longer knows the job {self._job.id}, as after a restart of its job manager. "
            + advice
        )

    def _cancel(self) -> None:
        self._job.cancel()

    def _stop(self) -> None:
        """Takes a savepoint and cancels the job, after waiting out any restart."""
        _LOG.info("Taking a savepoint.")
        while True:
            try:
                if self._has_ended():
                    return
                if self._job.state() == "RUNNING":
                    self._points.ended(self._job.save_and_cancel())
                    return
            except OSError as error:
                _LOG.warning(
                    "No savepoint yet: %s. Trying again; a second Ctrl-C leaves without one.", error
                )
            time.sleep(_POLL_SECONDS)
