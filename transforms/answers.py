"""`Answer`, the row that users get from transforms such as `PrivateCounts`, and from `Published`.

Users' own Beam state may hold answers that were pickled under this module's name, so the class
must stay here.
"""

from datetime import datetime
from typing import Any, NamedTuple


def item_by_name_or_position(row: Any, key: Any) -> Any:
    """`row[key]` for a named tuple that also answers to its fields' names, as a dict does.

    Given a schema, Beam's Parquet writer treats each element as a dict. It asks whether a column's
    name is `in` the element, and writes null if not. A plain tuple would come out as all nulls.
    """
    if not isinstance(key, str):
        return tuple.__getitem__(row, key)
    if key not in row._fields:
        raise KeyError(key)
    return getattr(row, key)


def has_field_or_value(row: Any, wanted: object) -> bool:
    """Whether `wanted` is one of a named tuple's field names, or one of its values."""
    names_a_field = isinstance(wanted, str) and wanted in row._fields
    return names_a_field or tuple.__contains__(row, wanted)


class Answer(NamedTuple):
    """One private answer: a noisy figure for one query at one step.

    It is a named tuple. Its fields can also be read as a dict's are, so Beam's `WriteToParquet`
    takes it with a schema of your own.

    Attributes:
        release: The name of the release that it belongs to.
        query: What it answers: a key, a rectangle's name, or `total`.
        step: The step's number, from 1.
        time: The end of that step, in UTC.
        estimate: The noisy figure.
        stddev: The standard deviation of its error.
        low: The lower end of a 95% interval.
        high: Its upper end. With a privacy unit, the interval is for the events that contribution
            bounding kept, so the true figure of the whole input can lie outside it.

    Examples:
        >>> from datetime import UTC, datetime
        >>> end = datetime(2024, 1, 2, tzinfo=UTC)
        >>> answer = Answer("visits", "home", 1, end, 1003.0, 4.1, 995.0, 1011.0)
        >>> answer.estimate, answer["query"]
        (1003.0, 'home')
    """

    release: str
    query: str
    step: int
    time: datetime
    estimate: float
    stddev: float
    low: float
    high: float

    def __getitem__(self, key: Any) -> Any:
        return item_by_name_or_position(self, key)

    def __contains__(self, wanted: object) -> bool:
        return has_field_or_value(self, wanted)
