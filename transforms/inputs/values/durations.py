"""Reads lengths of time as numbers, for a field whose stated type is `seconds` or the like.

A sum or a mean needs numbers, but exports write durations as `01:02:03`, `PT1M30S` or `2h 5m`.
Without this, all such values would be rejected as unreadable.
"""

import datetime
import math
import re

import numpy as np
import pyarrow as pa

from fastgame_beam.core.compiled import Floats
from fastgame_beam.core.keys import key_text, unwrapped
from fastgame_beam.transforms.inputs.values import columns

SECONDS_IN = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}

_NUMBER = r"([0-9]{1,15}(?:\.[0-9]{1,15})?)"
# Each has a group for the sign, then one for each of `SECONDS_IN`.
# `1:02:03`, with any days in front as in `2 days, 1:02:03` or `2.01:02:03`.
_CLOCK = re.compile(
    rf"([-+]?)(?:([0-9]{{1,9}})(?: days?,? |\.))?([0-9]{{1,9}}):([0-5][0-9]):{_NUMBER}"
)
# ISO 8601 in lower case, such as `p1dt2h30m`. Months and years have no fixed length.
_ISO = re.compile(
    rf"([-+]?)p(?=.*[0-9])(?:{_NUMBER}d)?(?:t(?:{_NUMBER}h)?(?:{_NUMBER}m)?(?:{_NUMBER}s)?)?"
)
# Numbers with units, such as `2h 5m` or `3 days 4 hours`.
_WORDS = re.compile(
    rf"([-+]?)(?=[0-9])(?:{_NUMBER} ?d(?:ays?)? ?)?(?:{_NUMBER} ?h(?:ours?|rs?)? ?)?"
    rf"(?:{_NUMBER} ?m(?:inutes?|ins?)? ?)?(?:{_NUMBER} ?s(?:econds?|ecs?)?)?"
)
# Python and pandas write minus one hour as minus a day, plus 23 hours.
_NEGATIVE_DAYS = re.compile(r"-([0-9]{1,9}) days?,? \+?([0-9][0-9:.]*)")


def seconds_of(value: object) -> float:
    """A duration in seconds, or NaN if the value is none.

    `1:30` is none, since it could be in hours or in minutes.

    >>> [seconds_of(text) for text in ("01:02:03", "1 day, 0:00:01", "PT1M30S", "2h 5m")]
    [3723.0, 86401.0, 90.0, 7500.0]
    """
    value = unwrapped(value)
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    text = (key_text(value) or "").strip().lower()
    if negative := _NEGATIVE_DAYS.fullmatch(text):
        return seconds_of(negative[2]) - int(negative[1]) * SECONDS_IN["days"]
    found = _CLOCK.fullmatch(text) or _ISO.fullmatch(text) or _WORDS.fullmatch(text)
    if not found:
        return math.nan
    sign, *parts = found.groups()
    sizes = SECONDS_IN.values()
    seconds = sum(float(part or 0) * size for part, size in zip(parts, sizes, strict=True))
    return -seconds if sign == "-" else seconds


def column_seconds(column: columns.Column) -> Floats:
    """`seconds_of` each value."""
    if not isinstance(column, list) and pa.types.is_duration(column.type):
        counts = column.view(pa.int64()).cast(pa.float64(), safe=False)
        per_second = 10**9 // columns.NANOSECONDS[column.type.unit]
        return counts.to_numpy(zero_copy_only=False) / per_second
    return np.array([seconds_of(value) for value in columns.python_values(column)], np.float64)
