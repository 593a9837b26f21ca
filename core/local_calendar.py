"""Adds days, weeks and months to an instant, by the calendar of a time zone.

Their lengths vary: a day has 23 or 25 hours when the clocks change. Adding a fixed duration would
move a daily step off local midnight, and could not express a month. All times here are microseconds
since 1970.
"""

import calendar
import functools
import re
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.written_times import MICROSECOND, UTC_EPOCH, zone_named

_DAY = 86_400 * 10**6
_CLOCK_CHANGE = _DAY // 12  # two hours: the most that daylight saving moves a clock


class CalendarLength(NamedTuple):
    """So many days or months in a zone. It keeps the time of day, and the day of the month."""

    days: int
    months: int
    zone: str

    @classmethod
    def parse(cls, length: object, zone: str | None) -> "CalendarLength | None":
        """The calendar length that text such as `7d` or `1mo` names, or None for a fixed length.

        Months always follow a calendar, by default UTC's. Days and weeks do only in a zone.
        """
        if not isinstance(length, str):
            return None
        match = re.fullmatch(r"([1-9]\d{0,3}) ?(d|w|mo)", length.strip())
        if not match:
            return None
        count = int(match[1])
        if match[2] == "mo":
            return cls(days=0, months=count, zone=zone or "UTC")
        if not zone:
            return None
        return cls(days=7 * count if match[2] == "w" else count, months=0, zone=zone)

    def __str__(self) -> str:
        return f"{self.months}mo" if self.months else f"{self.days}d"

    @property
    def shortest(self) -> int:
        """A lower bound on the time that it takes, wherever it begins."""
        return (self.days + 28 * self.months) * _DAY - _CLOCK_CHANGE

    @property
    def longest(self) -> int:
        """An upper bound on the time that it takes, wherever it begins."""
        return (self.days + 31 * self.months) * _DAY + _CLOCK_CHANGE

    def after(self, micros: int, times: int, skipped: int = 0) -> int:
        """Returns the instant `micros`, moved on by this length `times` times.

        A day that a month lacks becomes its last. `skipped` is for a start whose local time does
        not exist. If clocks jump from 00:00 to 01:00, a start at "midnight" is really 01:00.
        Passing that hour as `skipped`, in microseconds, makes the later days begin at 00:00 again.
        """
        if times == 0:
            return micros
        local = (UTC_EPOCH + micros * MICROSECOND).astimezone(zone_named(self.zone))
        if skipped:
            local -= skipped * MICROSECOND
        year, month_index = divmod(12 * local.year + local.month - 1 + times * self.months, 12)
        month = month_index + 1
        day = min(local.day, calendar.monthrange(year, month)[1])
        moved = local.replace(year, month, day) + timedelta(days=times * self.days)
        return (moved - UTC_EPOCH) // MICROSECOND

    def ends(self, start: int, until: int, skipped: int = 0) -> Ints:
        """The start, and the end of each length from it, up to the first at or after `until`."""
        return _ends(self, start, until, skipped)


@functools.lru_cache(maxsize=16)
def _ends(length: CalendarLength, start: int, until: int, skipped: int) -> Ints:
    ends = [start]
    while ends[-1] < until:
        ends.append(length.after(start, len(ends), skipped))
    return np.array(ends)
