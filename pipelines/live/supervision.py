"""Stays with a live job until its horizon, a request to stop, or a failure that would recur."""

import logging
import threading
import time
from typing import Any

from apache_beam.runners.runner import PipelineState

from fastgame_beam.pipelines.live.flink import FlinkJob
from fastgame_beam.pipelines.live.watch import Watch
from fastgame_beam.pipelines.runs.failures import cause_in, failure, refusal_in
from fastgame_beam.transforms import storage

_LOG = logging.getLogger(__name__)
_POLL_SECONDS = 1


class Supervisor:
    """Knows the job through Beam alone, so it can cancel the job but not save its state."""

    def __init__(self, result: Any) -> None:
        self._result = result

    def run(self, watch: Watch, stop: threading.Event) -> None:
        ended = False
        while not ended:
            stop.wait(_POLL_SECONDS)
            try:
                ended = self._has_ended()
                watch.update()
                if watch.complete and not ended:
                    self._cancel()
                    ended = True
            except OSError as error:
                _LOG.warning("Cannot see how the job is doing, and will try again: %s.", error)
            if stop.is_set() and not ended:
                self._stop()
                watch.update()
                return
        if not watch.complete:
            _LOG.info("The job was ended on its runner, after step %d.", watch.released)

    def _has_ended(self) -> bool:
        if (state := self._result.state) == PipelineState.FAILED:
            self._result.wait_until_finish()  # raises the runner's account of it
        return bool(PipelineState.is_terminal(state))

    def _cancel(self) -> None:
        self._result.cancel()

    def _stop(self) -> None:
        _LOG.warning(
            "The job is left to its runner, since cancelling it would lose its state. Workers on "
            "this machine end now. On Flink, pass `--flink_master` to stop with a savepoint."
        )


class FlinkSupervisor(Supervisor):
    """Keeps in the secret `bookmark` where the next run should restore from.

    There is none while a job runs. An old one could lie further back than the topic's retention.
    """

    def __init__(self, result: Any, job: FlinkJob, bookmark: str, restored: str | None) -> None:
        super().__init__(result)
        self._job, self._bookmark, self._restored = job, bookmark, restored
        self._last_failure: str | None = None
        self._unmarked = False

    def _has_ended(self) -> bool:
        if (state := self._job.state()) is None:
            return super()._has_ended()
        if not self._unmarked:
            storage.remove(self._bookmark)
            self._unmarked = True
        trace = self._job.last_failure()
        if trace and (state == "FAILED" or refusal_in(trace)):
            self._job.cancel()
            self._mark(self._job.restore_point() or self._restored)
            raise failure(trace)
        if trace and trace != self._last_failure:
            self._last_failure = trace
            _LOG.warning("Flink is restarting the job after a failure: %s.", cause_in(trace))
        if state == "CANCELED":
            self._mark(self._job.restore_point() or self._restored)
        return state in ("CANCELED", "FINISHED")

    def _cancel(self) -> None:
        self._job.cancel()

    def _stop(self) -> None:
        _LOG.info("Taking a savepoint.")
        while not self._has_ended():
            try:
                if self._job.state() == "RUNNING":
                    self._mark(self._job.save_and_cancel())
                    return
            except OSError as error:
                _LOG.warning(
                    "No savepoint yet: %s. Trying again; a second Ctrl-C leaves without one.", error
                )
            time.sleep(_POLL_SECONDS)

    def _mark(self, path: str | None) -> None:
        if path:
            storage.create_once(self._bookmark, path.encode(), secret=True)
            _LOG.info("The job's state is in %s. The next run goes on from there.", path)
