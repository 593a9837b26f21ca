"""Watches, saves and cancels a streaming job on a Flink cluster, through Flink's REST API.

Beam's own job server is not enough for that. It says nothing while Flink restarts a job, takes no
savepoints, and leaves the job running when it is told to cancel.
"""

import json
import time
import urllib.error
import urllib.request
from typing import Any

from fastgame_beam.core.errors import FastGameError, TemporaryError

# Our own state, for a job that the cluster no longer knows, as when its job manager restarted
# without high availability.
FORGOTTEN = "FORGOTTEN"
_ENDED = ("FINISHED", "CANCELED", "FAILED", FORGOTTEN)
_POLL_SECONDS = 0.2


class FlinkJob:
    """A handle on a job that is about to be submitted, as `name`, to the cluster at `master`.

    Make it before submitting. It notes the jobs that have this name already, and later takes the
    first new one for its own. It refuses to start if one of the earlier ones is still running.
    """

    def __init__(self, master: str, name: str) -> None:
        self._url = master if "://" in master else f"http://{master}"
        self._name = name
        try:
            earlier = self._namesakes()
        except OSError as error:
            raise TemporaryError(f"Flink does not answer at {self._url}: {error}.") from None
        for id, state in earlier.items():
            if state not in _ENDED:
                raise FastGameError(
                    f"This job is already running on Flink, as {id}. Cancel that one with a "
                    "savepoint, and start again with `--savepoint_path`."
                )
        self._earlier = set(earlier)
        self.id: str | None = None

    def state(self) -> str | None:
        """Flink's word for it, such as `RUNNING`, or None until the job reaches the cluster."""
        if self.id is None:
            self.id = next(iter(self._namesakes().keys() - self._earlier), None)
        if self.id is None:
            return None
        try:
            return str(self._call(f"jobs/{self.id}/status")["status"])
        except urllib.error.HTTPError:  # Flink 1.20 answers 500 for a job that it does not know
            if self.id in self._namesakes():
                raise
            return FORGOTTEN

    def has_ended(self) -> bool:
        return self.state() in _ENDED

    def last_failure(self) -> str | None:
        """The stack trace of the latest failure, also of one that Flink has recovered from."""
        history = self._call(f"jobs/{self.id}/exceptions?maxExceptions=1")["exceptionHistory"]
        return next((entry["stacktrace"] for entry in history["entries"]), None)

    def restore_point(self) -> str | None:
        """The newest savepoint or checkpoint of an ended job that another can start from."""
        # Flink's REST answer passes through two caches, which could name a checkpoint that is
        # already deleted. So wait until both have been refreshed.
        time.sleep(2 * self._call("config")["refresh-interval"] / 1000 + _POLL_SECONDS)
        return self._newest("savepoint", "completed")

    def checkpoint(self) -> str | None:
        """The path of a recent checkpoint, which the next may already have replaced."""
        return self._newest("completed")

    def _newest(self, *kinds: str) -> str | None:
        """The path of the newest restore point of these kinds that is still on storage."""
        try:
            latest = self._call(f"jobs/{self.id}/checkpoints")["latest"]
        except urllib.error.HTTPError as error:
            if error.code != 404:  # 404 means that the job takes no checkpoints
                raise
            return None
        kept = [
            point
            for point in map(latest.get, kinds)
            # A checkpoint kept only in memory has a placeholder with no slash in place of a path.
            if point and not point["discarded"] and "/" in (point["external_path"] or "")
        ]
        return max(kept, key=lambda point: point["id"])["external_path"] if kept else None

    def save_and_cancel(self) -> str:
        """Returns the savepoint's path. If it cannot be taken, the job goes on running."""
        request = self._call(f"jobs/{self.id}/savepoints", "POST", {"cancel-job": True})
        path = f"jobs/{self.id}/savepoints/{request['request-id']}"
        while not (outcome := self._call(path).get("operation")):
            time.sleep(_POLL_SECONDS)
        if "location" not in outcome:
            raise OSError(outcome["failure-cause"]["stack-trace"].partition("\n")[0])
        self._await_end()
        return str(outcome["location"])

    def cancel(self) -> None:
        if not self.has_ended():
            self._call(f"jobs/{self.id}?mode=cancel", "PATCH")
            self._await_end()

    def _await_end(self) -> None:
        while not self.has_ended():
            time.sleep(_POLL_SECONDS)

    def _namesakes(self) -> dict[str, str]:
        """The state of each job of this name that the cluster knows, by its id."""
        jobs = self._call("jobs/overview")["jobs"]
        return {job["jid"]: job["state"] for job in jobs if job["name"] == self._name}

    def _call(self, path: str, method: str = "GET", body: Any = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"{self._url}/{path}", data, headers, method=method)
        with urllib.request.urlopen(request, timeout=30) as response:
            return json.load(response)
