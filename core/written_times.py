"""Reads one written time. Nothing here depends on the machine's zone or on today's date."""

import re
import zoneinfo
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache

from fastgame_beam.core.errors import FastGameError, suggest

EPOCH = datetime(1970, 1, 1)
MICROSECOND = timedelta(microseconds=1)

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3])
}
_OFFSET = r"(?:utc|gmt)?(?P<side>[-+])(?P<hours>[01]?\d|2[0-3])(?::?(?P<minutes>[0-5]\d))?"
_CLOCK = (
    r"(?:(?:t|_|:|,? (?:at )?)(?P<hour>\d\d?)"
    r"(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?)?"
    rf"(?(hour) ?(?:(?P<utc>z|utc?|gmt)|{_OFFSET}(?: utc| ?\([a-z ]+\))?)?(?:(?<=[\dz])\[\S+\])?)"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY, _NAME, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]+)\.?", r"(?P<year>\d{4})"
_SPELLINGS = [
    re.compile(spelling, re.ASCII)
    for spelling in (
        rf"{_YEAR}[-/.](?P<month>\d\d?|[a-z]+)[-/.]{_DAY}{_CLOCK}",
        rf"(?P<day>\d\d?)[-/.] ?(?P<either>\d\d?)[-/.] ?(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"{_WEEKDAY}{_NAME} {_DAY},? {_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_NAME} {_DAY}{_CLOCK} ?{_YEAR}",
    )
]
_COMPACT = re.compile(r"\d{8}T\d{4}.*|\d{4}-\d\d-\d\dT\d\d(?:Z|[-+].*)?", re.ASCII)


class AmbiguousTimeError(FastGameError):
    """A time that can be read in two ways."""


@cache
def zone_named(name: str) -> tzinfo:
    """An IANA zone, or a fixed offset such as `+02:00`."""
    if name.upper() in ("UTC", "Z", "GMT"):
        return UTC
    if offset := re.fullmatch(_OFFSET, name.lower(), re.ASCII):
        return _fixed_zone(offset)
    try:
        if name not in ("localtime", "posixrules"):
            return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        pass
    known = sorted(zoneinfo.available_timezones() - {"localtime"})
    raise FastGameError(f"`{name}` is not a time zone. {suggest(name, known)}")


def _fixed_zone(found: re.Match[str]) -> tzinfo:
    offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
    return timezone(-offset if found["side"] == "-" else offset)


def microseconds(moment: datetime, zone: tzinfo) -> int:
    """Microseconds since the epoch, with `zone` for a time that has none.

    A local time that a clock change repeats or skips takes the offset from before the change.
    """
    offset = moment.utcoffset()
    wall = moment.replace(tzinfo=None)
    if offset is None:
        offset = zone.utcoffset(wall) or timedelta()
    return (wall - EPOCH - offset) // MICROSECOND


def read_time(text: str, time_format: str | None = None) -> datetime | None:
    """The time that `text` spells, or None. Raises `AmbiguousTimeError` rather than guess."""
    text = " ".join(text.split())
    try:
        if time_format:
            return datetime.strptime(text, time_format)
        lowered = text.lower()
        for spelling in _SPELLINGS:
            if found := spelling.fullmatch(lowered):
                return _assemble(found)
        return datetime.fromisoformat(text) if _COMPACT.fullmatch(text) else None
    except AmbiguousTimeError:
        raise
    except ValueError:
        return None


def _assemble(found: re.Match[str]) -> datetime:
    year, day = int(found["year"]), int(found["day"])
    if len(found["year"]) == 2:
        raise AmbiguousTimeError(
            "has a year of two digits. Set `time_format`, as in `%d/%m/%y %H:%M` or `%d-%b-%y`."
        )
    if "either" in found.re.groupindex:
        month, day = sorted((day, int(found["either"])))
        if 0 < month < day <= 12:
            raise AmbiguousTimeError(
                "has a day and a month that could be swapped. Set `time_format`, "
                "as in `%d/%m/%Y %H:%M:%S` or `%m/%d/%Y %H:%M:%S`."
            )
    else:
        month = _MONTHS.get(found["month"]) or int(found["month"])
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if found["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + 12 * (found["half"] == "p")
    fraction = int((found["fraction"] or "")[:6].ljust(6, "0"))
    zone = UTC if found["utc"] else _fixed_zone(found) if found["side"] else None
    if second == 60 and minute == 59:  # A leap second stays in its own day.
        second, fraction = 59, 999_999
    return datetime(year, month, day, hour, minute, second, fraction, zone)


def check_time_format(time_format: str) -> None:
    """Refuses a `strptime` pattern that would misread times, or read them by the machine."""
    codes = set(re.findall("%(.)", time_format))
    if codes & set("Zcx"):
        raise FastGameError(
            "`%Z`, `%c` and `%x` depend on the machine. Spell the parts out, use `%z` for an "
            "offset, or write the zone's letters as they stand and set `timezone`."
        )
    if "I" in codes and "p" not in codes:
        raise FastGameError("`%I` needs `%p`. For a 24-hour clock use `%H`.")
    if "p" in codes and "I" not in codes:
        raise FastGameError("`%p` needs `%I`, the hour of a 12-hour clock.")
    sample = datetime(2013, 11, 25, tzinfo=UTC)
    try:
        fits = datetime.strptime(sample.strftime(time_format), time_format).date() == sample.date()
    except (ValueError, re.error):
        fits = False
    if not fits:
        raise FastGameError(
            f"`{time_format}` must give the year, month and day in strptime's codes, "
            "as in `%d/%m/%Y %H:%M:%S`."
        )


def parse_instant(text: str, timezone: str = "UTC") -> int:
    """Microseconds since the epoch of a date or time; `timezone` serves if it names no zone."""
    try:
        moment = read_time(text)
    except AmbiguousTimeError:
        moment = None
    if moment is None:
        raise FastGameError(
            f"`{text}` is not a time. Write one like 2013-01-31 or 2013-01-31T18:30:00Z."
        )
    return microseconds(moment, zone_named(timezone))
