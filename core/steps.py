"""The public calendar: which step an instant belongs to, and when each step ends."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import Any

import numpy as np

from fastgame_beam.core.compiled import Ints
from fastgame_beam.core.errors import FastGameError, one_of, whole_number
from fastgame_beam.core.noise.mechanism import MAX_HORIZON

BEFORE_START = ("count", "ignore")

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_UNITS = {"d": 86_400_000_000, "h": 3_600_000_000, "m": 60_000_000, "s": 1_000_000, "ms": 1000}
_LONGEST = 365_000 * _UNITS["d"]


def duration(value: str | timedelta) -> int:
    """A length of time, such as `30s` or `7d`, in microseconds."""
    if isinstance(value, timedelta):
        length = Fraction(value // _MICROSECOND)
    elif match := re.fullmatch(r"(\d{1,20}(?:\.\d{1,20})?) ?(ms|s|m|h|d)|0", str(value).strip()):
        length = Fraction(match[1] or 0) * _UNITS[match[2] or "s"]
    else:
        raise FastGameError(f"`{value}` is not a length of time. Write 500ms, 30s, 5m, 1h or 7d.")
    if length % 1000 or not 0 <= length <= _LONGEST:
        raise FastGameError(f"`{value}` must be whole milliseconds, from 0 to 1,000 years.")
    return int(length)


def format_duration(length: int) -> str:
    return next(f"{length // size}{unit}" for unit, size in _UNITS.items() if length % size == 0)


def instant(value: str | datetime) -> int:
    """A time in microseconds since 1970. One without a zone is in UTC."""
    try:
        time = value if isinstance(value, datetime) else datetime.fromisoformat(str(value))
    except ValueError:
        raise FastGameError(f"`{value}` is not a time. Write 2013-01-01T00:00:00Z.") from None
    return (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // _MICROSECOND


def as_datetime(micros: int) -> datetime:
    return _EPOCH + micros * _MICROSECOND


def format_instant(micros: int) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are some."""
    spec = "milliseconds" if micros % 1_000_000 else "seconds"
    return as_datetime(micros).isoformat(timespec=spec).replace("+00:00", "Z")


@dataclass(frozen=True, init=False)
class Steps:
    """`count` steps of length `every`. Step s, from 1, ends at `start + s * every`.

    Times are `datetime`s or ISO text, and lengths `timedelta`s or text such as `"1d"`. A live
    stream releases a step once its watermark is `allowed_lateness` past the step's end. Events
    from before `start` are in running totals from step 1, unless `before_start` is `"ignore"`, and
    are never in a window.
    """

    start_micros: int
    every_micros: int
    count: int
    lateness_micros: int
    before_start: str

    def __init__(
        self,
        start: str | datetime,
        every: str | timedelta,
        count: int,
        allowed_lateness: str | timedelta = "0s",
        before_start: str = "count",
    ) -> None:
        object.__setattr__(self, "start_micros", instant(start))
        object.__setattr__(self, "every_micros", duration(every))
        object.__setattr__(self, "count", whole_number("count", count, 1, MAX_HORIZON))
        object.__setattr__(self, "lateness_micros", duration(allowed_lateness))
        object.__setattr__(self, "before_start", one_of("before_start", before_start, BEFORE_START))
        if not self.every_micros:
            raise FastGameError("`every` must be at least 1ms.")
        if self.start_micros % 1000:
            raise FastGameError("`start` must be a whole millisecond, as Beam's timers are.")

    def end(self, step: int) -> int:
        """The first instant after a step, in microseconds."""
        return self.start_micros + step * self.every_micros

    def length_of(self, name: str, length: str | timedelta) -> int:
        """A length of time in steps, refused unless it is one or more whole ones."""
        steps, rest = divmod(duration(length), self.every_micros)
        if rest or not steps:
            every = format_duration(self.every_micros)
            raise FastGameError(f"`{name}` must be one or more whole steps of {every}.")
        return steps

    def ended_by(self, micros: int) -> int:
        """How many steps have ended at an instant."""
        return min(max((micros - self.start_micros) // self.every_micros, 0), self.count)

    def containing(self, micros: Ints) -> Ints:
        """Each instant's step: 0 before the start, and `count + 1` past the horizon."""
        since_start = np.clip(micros, -(2**62), 2**62) - self.start_micros
        return np.clip(since_start // self.every_micros + 1, 0, self.count + 1)

    def counted_from(self, micros: Ints, window: bool = False) -> Ints:
        """The first step whose total, or whose `window`, holds each instant; 0 if none does."""
        steps = self.containing(micros)
        return steps if window or self.before_start == "ignore" else np.maximum(steps, 1)

    def describe(self) -> dict[str, Any]:
        return {
            "start": format_instant(self.start_micros),
            "every": format_duration(self.every_micros),
            "count": self.count,
        }
