"""Says how far a stage of a run has come, for the command's progress bar."""

import logging
import time
from dataclasses import dataclass

_LOG = logging.getLogger("fastgame_beam.progress")
_PAUSE_SECONDS = 0.1


@dataclass
class Progress:
    """A stage of `total` units of work. It reports through a logger, which the console draws."""

    title: str
    total: float
    done: float = 0
    _first_report: tuple[float, float] | None = None  # its time, and the work done by then
    _shown_at: float = float("-inf")

    def advance(self, work: float = 1) -> None:
        """Adds `work` to what is done, and logs the progress at most ten times a second."""
        self.done += work
        now = time.monotonic()
        if self._first_report is None:
            self._first_report = (now, self.done)
        if now - self._shown_at < _PAUSE_SECONDS:
            return
        self._shown_at = now
        started, done_at_start = self._first_report
        seconds_left = None
        if self.done > done_at_start and now - started >= 1:
            pace = (now - started) / (self.done - done_at_start)
            seconds_left = max(self.total - self.done, 0) * pace
        share = min(self.done / self.total, 1) if self.total else 1
        _LOG.info(self.title, extra={"share": share, "seconds_left": seconds_left})
