"""Says how far a stage of a run has come, for the command's progress bar."""

import logging
import time
from dataclasses import dataclass

_LOG = logging.getLogger("fastgame_beam.progress")
_PAUSE_SECONDS = 0.1


@dataclass
class Progress:
    """Work of `total` units. The time left is what the rest would take at the pace so far."""

    title: str
    total: float
    done: float = 0
    _first: tuple[float, float] | None = None  # the time, and the work done by then
    _shown_at: float = float("-inf")

    def advance(self, work: float = 1) -> None:
        self.done += work
        since, before = self._first = self._first or (time.monotonic(), self.done)
        if (now := time.monotonic()) - self._shown_at < _PAUSE_SECONDS:
            return
        self._shown_at, left = now, None
        if self.done > before and now - since >= 1:
            left = max(self.total - self.done, 0) * (now - since) / (self.done - before)
        share = min(self.done / self.total, 1) if self.total else 1
        _LOG.info(self.title, extra={"share": share, "seconds_left": left})
