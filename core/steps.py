"""The public calendar: which step an instant belongs to, and when each step ends.

A *step* is a stretch of time, such as a day, after which a job publishes. The schedule comes from
the settings alone: if the data decided when to publish, the timing would reveal events. Instants
are microseconds since 1970, and the *horizon* is the number of steps. Steps are "on a calendar" if
their length can vary, as that of months or of a time zone's days does.
"""

import copy
import math
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from fractions import Fraction
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.editions import FIRST_EDITION
from fastgame_beam.core.errors import FastGameError, one_of, whole_number
from fastgame_beam.core.local_calendar import CalendarLength
from fastgame_beam.core.noise.mechanism import MAX_HORIZON
from fastgame_beam.core.noise.periods import Periods
from fastgame_beam.core.written_times import MICROSECOND, UTC_EPOCH, zone_named

BEFORE_START = ("count", "ignore")
LATE = ("count", "drop")

_UNITS = {"d": 86_400_000_000, "h": 3_600_000_000, "m": 60_000_000, "s": 1_000_000, "ms": 1000}
_WEEK = 7 * _UNITS["d"]
_HUNDRED_YEARS = 36_525 * _UNITS["d"]
_LAST_INSTANT = 253_300_000_000 * 10**6  # late in the year 9996
_LONGEST = 365_000 * _UNITS["d"]


def duration(value: str | timedelta) -> int:
    """A length of time, such as `30s` or `7d`, in microseconds."""
    if isinstance(value, timedelta):
        length = Fraction(value // MICROSECOND)
    elif match := re.fullmatch(r"(\d{1,20}(?:\.\d{1,20})?) ?(ms|s|m|h|d|w)|0", str(value).strip()):
        unit = _WEEK if match[2] == "w" else _UNITS[match[2] or "s"]
        length = Fraction(match[1] or 0) * unit
    else:
        raise FastGameError(f"`{value}` is not a length of time. Write 500ms, 30s, 5m, 1h or 7d.")
    if length % 1000 or not 0 <= length <= _LONGEST:
        raise FastGameError(f"`{value}` must be whole milliseconds, from 0 to 1,000 years.")
    return int(length)


def format_duration(length: int) -> str:
    """Microseconds as text that `duration` reads, in the largest unit that divides them."""
    return next(f"{length // size}{unit}" for unit, size in _UNITS.items() if length % size == 0)


def instant(value: str | datetime, zone: tzinfo = UTC) -> int:
    """A time in microseconds since 1970. One without a zone is in `zone`."""
    return (_moment(value, zone) - UTC_EPOCH) // MICROSECOND


def _moment(value: str | datetime, zone: tzinfo) -> datetime:
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
    except ValueError:
        raise FastGameError(f"`{value}` is not a time. Write 2013-01-01T00:00:00Z.") from None
    return moment.replace(tzinfo=moment.tzinfo or zone)


def _skipped(moment: datetime, zone: tzinfo) -> int:
    """Returns the microseconds that `zone`'s clocks jumped over `moment`, or 0 if it exists."""
    if moment.tzinfo is UTC or str(moment.tzinfo) != str(zone):
        return 0
    # For a skipped time, fold 0 gives the offset before the jump, and fold 1 the one after.
    before = moment.utcoffset() or timedelta()
    after = moment.replace(fold=1).utcoffset() or timedelta()
    return max((after - before) // MICROSECOND, 0)


def now_micros() -> int:
    """The wall clock, in microseconds since 1970."""
    return time.time_ns() // 1000


def as_datetime(micros: int) -> datetime:
    """An instant as a `datetime` in UTC."""
    return UTC_EPOCH + micros * MICROSECOND


def format_instant(micros: int) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are some."""
    spec = "milliseconds" if micros % 1_000_000 else "seconds"
    return as_datetime(micros).isoformat(timespec=spec).replace("+00:00", "Z")


def _clipped(values: Ints, low: int, high: int) -> Ints:
    """`np.clip`, but several times as quick in the usual case that no value is outside."""
    within = low <= np.min(values, initial=low) and np.max(values, initial=high) <= high
    return values if within else np.clip(values, low, high)


@dataclass(frozen=True, init=False)
class Steps:
    """The public schedule of a job: it publishes once at the end of each step.

    Step s, from 1, holds the events from `start + (s - 1) * every` until `start + s * every`.

    Args:
        start: When step 1 begins, as a `datetime` or ISO 8601 text. One with no zone is in
            `timezone`, or else in UTC.
        every: The length of a step, as a `timedelta` or text such as `"30s"`, `"1d"` or `"1mo"`.
        count: How many steps there are. With None, they go on for a hundred years.
        allowed_lateness: How far past a step's end a live stream's watermark must be before the
            step is released.
        before_start: `"count"` puts events from before `start` in running totals from step 1, and
            `"ignore"` leaves them out. They are never in a window.
        timezone: An IANA name such as `"Europe/Berlin"`. Days, weeks and months are then that
            zone's, so a day has 23 or 25 hours when its clocks change.
        late: What becomes of an event whose step is already released. `"count"` counts it from the
            first step that is not, and `"drop"` leaves it out. It may change while a job runs.

    Raises:
        FastGameError: If an argument cannot be read, or is out of range.

    Example:
        Berlin's clocks go forward on the second of these days, which so ends an hour earlier.

        >>> steps = Steps("2024-03-30", every="1d", count=7, timezone="Europe/Berlin")
        >>> [(steps.end(step) - steps.end(step - 1)) // 3_600_000_000 for step in (1, 2, 3)]
        [24, 23, 24]
    """

    start_micros: int
    every_micros: int  # on a calendar, the least that a step can take
    count: int
    lateness_micros: int
    before_start: str
    timezone: str | None
    calendar: CalendarLength | None  # None if all steps have the same length
    endless: bool  # whether no `count` was given
    skipped_micros: int  # how far the clocks jumped over the time of day that `start` names
    late: str

    def __init__(
        self,
        start: str | datetime,
        every: str | timedelta,
        count: int | None = None,
        allowed_lateness: str | timedelta = "0s",
        before_start: str = "count",
        timezone: str | None = None,
        late: str = "count",
    ) -> None:
        calendar = CalendarLength.parse(every, timezone)
        zone = zone_named(timezone or "UTC")
        self._set(
            start_micros=instant(start, zone),
            skipped_micros=_skipped(_moment(start, zone), zone),
            every_micros=calendar.shortest if calendar else duration(every),
            lateness_micros=duration(allowed_lateness),
            before_start=one_of("before_start", before_start, BEFORE_START),
            timezone=timezone,
            calendar=calendar,
            endless=count is None,
            late=one_of("late", late, LATE),
        )
        if not self.every_micros:
            raise FastGameError("`every` must be at least 1ms.")
        if self.start_micros % 1000:
            raise FastGameError("`start` must be a whole millisecond, as Beam's timers are.")
        self._set_count(count)

    def _set(self, **values: object) -> None:
        """Sets fields while the instance, which is frozen, is being made."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _set_count(self, count: int | None) -> None:
        """Checks and sets `count`. None stands for as many steps as end within a hundred years."""
        most = MAX_HORIZON
        if self.calendar:
            most = max((_LAST_INSTANT - self.start_micros) // self.calendar.longest, 1)
        if count is None:
            in_a_century = int(self._ended(self.start_micros + _HUNDRED_YEARS))
            count = min(max(in_a_century, 1), most)
        self._set(count=whole_number("count", count, 1, most))

    def in_edition(self, edition: int) -> "Steps":
        """Returns these steps under an edition: the version of the rules that a job began with.

        Editions differ only for a `start` that the clocks skip, such as 02:30 on the day that they
        go forward. In the first edition every later day then ends at 03:30, and otherwise at 02:30.
        """
        if edition > FIRST_EDITION or not self.skipped_micros:
            return self
        steps = copy.copy(self)
        steps._set(skipped_micros=0)
        steps._set_count(None if self.endless else self.count)
        return steps

    @property
    def local_start(self) -> datetime:
        """The start as the zone's clocks name it, with no zone. Each day ends at its time."""
        local = as_datetime(self.start_micros).astimezone(zone_named(self.timezone or "UTC"))
        return local.replace(tzinfo=None) - self.skipped_micros * MICROSECOND

    @property
    def _ends(self) -> Ints:
        """The start, and then the end of each step on a calendar.

        The array may go past `count`, since a running job can raise that.
        """
        assert self.calendar is not None
        reach = max(_HUNDRED_YEARS, 0 if self.endless else self.count * self.calendar.longest)
        until = min(self.start_micros + reach, _LAST_INSTANT)
        return self.calendar.ends(self.start_micros, until, self.skipped_micros)

    def end(self, step: int) -> int:
        """The first instant after a step, in microseconds."""
        if self.calendar is None:
            return self.start_micros + step * self.every_micros
        # Past the end of `_ends`, each step is taken to have the longest possible length.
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
        """A length of time in whole steps, or None if the calendar makes that vary.

        `name` is the setting that gave the length, for a refusal.
        """
        on_calendar = CalendarLength.parse(length, self.timezone)
        if on_calendar and not self._measures(on_calendar):
            self.periods(name, length)  # refuses a length that can end inside a step
            return None
        if on_calendar and self.calendar:
            # Both are in days or both in months, so one part of each sum is 0.
            steps, rest = divmod(
                on_calendar.days + on_calendar.months, self.calendar.days + self.calendar.months
            )
        elif self.calendar:
            raise self._not_whole(name)
        else:
            steps, rest = divmod(duration(length), self.every_micros)
        if rest or not steps:
            raise self._not_whole(name)
        return steps

    def _measures(self, length: CalendarLength) -> bool:
        """Whether the steps and a length are both in days, or both in months."""
        return self.calendar is not None and bool(self.calendar.months) == bool(length.months)

    def periods(self, name: str, length: str | timedelta) -> Periods:
        """Groups the steps into periods of one length of time, the first from the start.

        A *period* is the time over which one person's events are limited, such as a week. A length
        that would end inside a step is refused, under the setting's `name`.
        """
        on_calendar = CalendarLength.parse(length, self.timezone)
        if not on_calendar or self._measures(on_calendar):
            return Periods.even(self.length_of(name, length) or 1, self.count)
        if self.end(self.count) > _LAST_INSTANT:
            raise FastGameError(
                f"`{name}` follows a calendar, which these steps outlast. Lower `count`."
            )
        ends = on_calendar.ends(self.start_micros, self.end(self.count), self.skipped_micros)
        ended = self._ended(ends)
        # The last period may end past the horizon, and past the calendar that the steps have.
        checked = ends[ended < self.count] if self.endless else ends
        for step, end in zip(ended.tolist(), checked.tolist(), strict=False):
            if self.end(step) != end:
                raise self._ends_inside_a_step(name, on_calendar, end)
        return Periods.of_lengths(np.diff(ended).tolist())

    def _not_whole(self, name: str) -> FastGameError:
        return FastGameError(f"`{name}` must be one or more whole steps of {self._every}.")

    def _ends_inside_a_step(self, name: str, length: CalendarLength, end: int) -> FastGameError:
        """The refusal of a period that ends at `end`. It says if a clock change is the cause."""
        day = _UNITS["d"]
        if self.calendar or (length.days * day or day) % self.every_micros:
            return self._not_whole(name)
        date = as_datetime(end).astimezone(zone_named(length.zone)).date()
        shift = math.gcd(self.every_micros, end - self.start_micros)
        remedy = f"Set `every` to 1d or {self.name_of(shift * MICROSECOND)}"
        if length.days:
            remedy = (
                f"Write `{name}: {24 * length.days}h`, which ignores clock changes, or "
                f"set{remedy.removeprefix('Set')}"
            )
        return FastGameError(
            f"`{name}` must be one or more whole steps of {self._every}, but {length} follows the "
            f"clocks of {length.zone}, and after they change it ends inside a step, on {date}. "
            f"{remedy}."
        )

    def before(self, steps: Ints, length: CalendarLength) -> Ints:
        """The last step that had ended a length of time before each step's end."""
        earlier = [
            self.ended_by(length.after(self.end(step), -1)) for step in steps.ravel().tolist()
        ]
        return np.array(earlier, np.int64).reshape(steps.shape)

    def counted_from(self, micros: Ints, window: bool = False) -> Ints:
        """The first step whose total, or whose `window`, holds each instant; 0 if none does."""
        steps = self.containing(micros)
        if window or self.before_start == "ignore":
            return steps
        return _clipped(steps, 1, MAX_HORIZON + 1)

    def describe(self) -> dict[str, Any]:
        """The schedule as the manifest stores it. `Steps(**described)` has the same steps.

        A running job may change all that is left out, such as `late`.
        """
        start = format_instant(self.start_micros)
        if self.skipped_micros:  # no instant can name a time that the clocks skip
            start = self.local_start.isoformat()
        count = None if self.endless else self.count
        described = {"start": start, "every": self._every, "count": count}
        if self.timezone:
            described["timezone"] = self.timezone
        return described

    @property
    def _every(self) -> str:
        if self.calendar:
            return str(self.calendar)
        return self.name_of(self.every_micros * MICROSECOND)

    def name_of(self, length: str | timedelta) -> str:
        """One spelling for each length. In a zone, a day is not 24 hours."""
        if on_calendar := CalendarLength.parse(length, self.timezone):
            return str(on_calendar)
        text = format_duration(duration(length))
        return f"{24 * int(text[:-1])}h" if self.timezone and text.endswith("d") else text
