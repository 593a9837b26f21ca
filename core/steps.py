"""The public calendar: which step an instant belongs to, and when each step ends."""

import functools
import operator
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from fractions import Fraction
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, one_of, whole_number
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.written_times import MICROSECOND, UTC_EPOCH, zone_named

BEFORE_START = ("count", "ignore")

_UNITS = {"d": 86_400_000_000, "h": 3_600_000_000, "m": 60_000_000, "s": 1_000_000, "ms": 1000}
_HUNDRED_YEARS = 36_525 * _UNITS["d"]
_LAST_INSTANT = 253_300_000_000 * 10**6  # late in the year 9996
_LONGEST = 365_000 * _UNITS["d"]


def duration(value: str | timedelta) -> int:
    """A length of time, such as `30s` or `7d`, in microseconds."""
    if isinstance(value, timedelta):
        length = Fraction(value // MICROSECOND)
    elif match := re.fullmatch(r"(\d{1,20}(?:\.\d{1,20})?) ?(ms|s|m|h|d|w)|0", str(value).strip()):
        length = Fraction(match[1] or 0) * (_UNITS | {"w": 7 * _UNITS["d"]})[match[2] or "s"]
    else:
        raise FastGameError(f"`{value}` is not a length of time. Write 500ms, 30s, 5m, 1h or 7d.")
    if length % 1000 or not 0 <= length <= _LONGEST:
        raise FastGameError(f"`{value}` must be whole milliseconds, from 0 to 1,000 years.")
    return int(length)


def format_duration(length: int) -> str:
    return next(f"{length // size}{unit}" for unit, size in _UNITS.items() if length % size == 0)


def instant(value: str | datetime, zone: tzinfo = UTC) -> int:
    """A time in microseconds since 1970. One without a zone is in `zone`."""
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
    except ValueError:
        raise FastGameError(f"`{value}` is not a time. Write 2013-01-01T00:00:00Z.") from None
    return (moment.replace(tzinfo=moment.tzinfo or zone) - UTC_EPOCH) // MICROSECOND


def now_micros() -> int:
    """The wall clock, in microseconds since 1970."""
    return time.time_ns() // 1000


def as_datetime(micros: int) -> datetime:
    return UTC_EPOCH + micros * MICROSECOND


def format_instant(micros: int) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are some."""
    spec = "milliseconds" if micros % 1_000_000 else "seconds"
    return as_datetime(micros).isoformat(timespec=spec).replace("+00:00", "Z")


def _clipped(values: Ints, low: int, high: int) -> Ints:
    """Looking is several times as quick as `np.clip`, which is seldom needed."""
    within = low <= np.min(values, initial=low) and np.max(values, initial=high) <= high
    return values if within else np.clip(values, low, high)


@dataclass(frozen=True, init=False)
class Steps:
    """`count` steps of length `every`. Step s, from 1, ends at `start + s * every`.

    Times are `datetime`s or ISO text, and lengths `timedelta`s or text such as `"1d"` or `"1mo"`.
    With a `timezone`, days, weeks and months are that zone's. With no `count`, steps go on for a
    hundred years. A live stream releases a step once its watermark is `allowed_lateness` past the
    step's end. Events from before `start` are in running totals from step 1, unless `before_start`
    is `"ignore"`, and are never in a window.
    """

    start_micros: int
    every_micros: int  # on a calendar, the least that a step can take
    count: int
    lateness_micros: int
    before_start: str
    timezone: str | None
    calendar: CalendarLength | None
    endless: bool

    def __init__(
        self,
        start: str | datetime,
        every: str | timedelta,
        count: int | None = None,
        allowed_lateness: str | timedelta = "0s",
        before_start: str = "count",
        timezone: str | None = None,
    ) -> None:
        calendar, keep = (
            CalendarLength.parse(every, timezone),
            functools.partial(object.__setattr__, self),
        )
        keep("start_micros", instant(start, zone_named(timezone or "UTC")))
        keep("every_micros", calendar.shortest if calendar else duration(every))
        keep("lateness_micros", duration(allowed_lateness))
        keep("before_start", one_of("before_start", before_start, BEFORE_START))
        keep("timezone", timezone)
        keep("calendar", calendar)
        keep("endless", count is None)
        if not self.every_micros:
            raise FastGameError("`every` must be at least 1ms.")
        if self.start_micros % 1000:
            raise FastGameError("`start` must be a whole millisecond, as Beam's timers are.")
        most = (
            max((_LAST_INSTANT - self.start_micros) // calendar.longest, 1)
            if calendar
            else MAX_HORIZON
        )
        if count is None:
            count = min(max(int(self._ended(self.start_micros + _HUNDRED_YEARS)), 1), most)
        keep("count", whole_number("count", count, 1, most))

    @property
    def _ends(self) -> Ints:
        """On a calendar. They reach past the horizon, since that can be raised."""
        assert self.calendar is not None
        reach = max(_HUNDRED_YEARS, 0 if self.endless else self.count * self.calendar.longest)
        return self.calendar.ends(self.start_micros, min(self.start_micros + reach, _LAST_INSTANT))

    def end(self, step: int) -> int:
        """The first instant after a step, in microseconds."""
        if self.calendar is None:
            return self.start_micros + step * self.every_micros
        known = min(step, len(self._ends) - 1)
        return int(self._ends[known]) + (step - known) * self.calendar.longest

    def _ended(self, micros: Any) -> Any:
        """How many steps have ended, past the horizon too; less than 0 before the start."""
        if self.calendar is None:
            return (micros - self.start_micros) // self.every_micros
        return self._ends.searchsorted(micros, "right") - 1

    def ended_by(self, micros: int) -> int:
        """How many steps have ended at an instant."""
        return min(max(int(self._ended(micros)), 0), self.count)

    def containing(self, micros: Ints) -> Ints:
        """Each instant's step: 0 before the start, and over `count` past the horizon."""
        return _clipped(self._ended(_clipped(micros, -(2**62), 2**62)) + 1, 0, MAX_HORIZON + 1)

    def length_of(self, name: str, length: str | timedelta) -> int | None:
        """A length of time in whole steps, or None if the calendar makes that vary."""
        own, every = CalendarLength.parse(length, self.timezone), self.calendar
        if own and not (every and bool(every.months) == bool(own.months)):
            self.periods(name, length)
            return None
        if own and every:
            steps, rest = divmod(own.days + own.months, every.days + every.months)
        else:
            steps, rest = divmod(duration(length), self.every_micros) if not every else (0, 0)
        if rest or not steps:
            raise self._not_whole(name)
        return steps

    def periods(self, name: str, length: str | timedelta) -> Periods:
        """The steps in each length of time from the start."""
        own = CalendarLength.parse(length, self.timezone)
        if not own or (self.calendar and bool(self.calendar.months) == bool(own.months)):
            return Periods.even(self.length_of(name, length) or 1, self.count)
        if self.end(self.count) > _LAST_INSTANT:
            raise FastGameError(
                f"`{name}` follows a calendar, which these steps outlast. Lower `count`."
            )
        ends = own.ends(self.start_micros, self.end(self.count))
        ended = self._ended(ends)
        # The last period may end past the horizon, and past the calendar that the steps have.
        known = ends[ended < self.count].tolist() if self.endless else ends.tolist()
        if not all(map(operator.eq, map(self.end, ended.tolist()), known)):
            raise self._not_whole(name)
        return Periods.of_lengths(np.diff(ended).tolist())

    def _not_whole(self, name: str) -> FastGameError:
        every = self.describe()["every"]
        return FastGameError(f"`{name}` must be one or more whole steps of {every}.")

    def before(self, steps: Ints, length: CalendarLength) -> Ints:
        """The last step that had ended a length of time before each step's end."""
        earlier = [
            self.ended_by(length.after(self.end(step), -1)) for step in steps.ravel().tolist()
        ]
        return np.array(earlier, np.int64).reshape(steps.shape)

    def counted_from(self, micros: Ints, window: bool = False) -> Ints:
        """The first step whose total, or whose `window`, holds each instant; 0 if none does."""
        steps = self.containing(micros)
        as_they_are = window or self.before_start == "ignore"
        return steps if as_they_are else _clipped(steps, 1, MAX_HORIZON + 1)

    def describe(self) -> dict[str, Any]:
        return {
            "start": format_instant(self.start_micros),
            "every": self.name_of(
                str(self.calendar or "") or timedelta(microseconds=self.every_micros)
            ),
            "count": None if self.endless else self.count,
        } | ({"timezone": self.timezone} if self.timezone else {})

    def name_of(self, length: str | timedelta) -> str:
        """One spelling for each length. In a zone, a day is not 24 hours."""
        if own := CalendarLength.parse(length, self.timezone):
            return str(own)
        text = format_duration(duration(length))
        return f"{24 * int(text[:-1])}h" if self.timezone and text.endswith("d") else text
