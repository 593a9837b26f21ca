"""The row that users get. Their state may have pickled it under this module's name."""

import sys
from datetime import datetime
from typing import Any, NamedTuple

from fastgame_beam.core.errors import FastGameError


def contains(row: tuple[Any, ...], value: object) -> bool:
    """A tuple's `in`, unless Beam's Parquet writer is asking.

    Given a schema, it takes each element for a dict, and writes null for each column that is not
    `in` it. It declares no input type, so only its question gives it away.
    """
    if sys._getframe(2).f_globals.get("__name__") == "apache_beam.io.parquetio":
        raise FastGameError(
            "With a schema, `WriteToParquet` takes dicts, and would write these answers as nulls. "
            "Use `AnswersToRows() | WriteToParquet(path)` with no schema, or map each answer to "
            "its `_asdict()`."
        )
    return tuple.__contains__(row, value)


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

    def __contains__(self, value: object) -> bool:
        return contains(self, value)
