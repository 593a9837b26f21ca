"""The row that users get. Their state may have pickled it under this module's name."""

from datetime import datetime
from typing import NamedTuple


class Answer(NamedTuple):
    """One private answer. `time` is the end of its step; `low` to `high` is a 95% interval.

    With a unit, the interval is for the kept events, and the truth can lie outside it.
    """

    release: str
    query: str
    step: int
    time: datetime
    estimate: float
    stddev: float
    low: float
    high: float
