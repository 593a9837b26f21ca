"""Days, weeks and months as a time zone has them."""

import calendar
import functools
import re
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.written_times import MICROSECOND, UTC_EPOCH, zone_named

_DAY = 86_400 * 10**6


class CalendarLength(NamedTuple):
    """So many days or months in a zone. It keeps the time of day, and the day of the month."""

    days: int
    months: int
    zone: str

    @classmethod
    def parse(cls, length: object, zone: str | None) -> "CalendarLength | None":
        """Months always follow a calendar, by default UTC's. Days and weeks do only in a zone."""
        match = (
            re.fullmatch(r"([1-9]\d{0,3}) ?(d|w|mo)", length.strip())
            if isinstance(length, str)
            else None
        )
        if not match or (match[2] != "mo" and not zone):
            return None
        days, months = {"d": (1, 0), "w": (7, 0), "mo": (0, 1)}[match[2]]
        return cls(int(match[1]) * days, int(match[1]) * months, zone or "UTC")

    def __str__(self) -> str:
        return f"{self.months}mo" if self.months else f"{self.days}d"

    @property
    def shortest(self) -> int:
        return (self.days + 28 * self.months) * _DAY - _DAY // 12

    @property
    def longest(self) -> int:
        return (self.days + 31 * self.months) * _DAY + _DAY // 12

    def after(self, micros: int, times: int) -> int:
        """A day that a month lacks becomes its last."""
        time = (UTC_EPOCH + micros * MICROSECOND).astimezone(zone_named(self.zone))
        year, month = divmod(12 * time.year + time.month - 1 + times * self.months, 12)
        day = min(time.day, calendar.monthrange(year, month + 1)[1])
        moved = time.replace(year, month + 1, day) + timedelta(times * self.days)
        return (moved - UTC_EPOCH) // MICROSECOND if times else micros

    def ends(self, start: int, until: int) -> Ints:
        """The start, and the end of each length from it, up to the first at or after `until`."""
        return _ends(self, start, until)


@functools.lru_cache(maxsize=16)
def _ends(length: CalendarLength, start: int, until: int) -> Ints:
    ends = [start]
    while ends[-1] < until:
        ends.append(length.after(start, len(ends)))
    return np.array(ends)
