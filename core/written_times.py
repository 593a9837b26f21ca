"""Reads one written time. Nothing here depends on the machine's zone or on today's date."""

import contextlib
import re
import zoneinfo
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache

from fastgame_beam.core.errors import FastGameError, suggest

EPOCH = datetime(1970, 1, 1)
UTC_EPOCH = EPOCH.replace(tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
FIRST_YEAR = 1969  # of the hundred that two digits stand for, as in POSIX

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
_ZONE_LETTERS = re.compile(
    r"(?P<clock>\d:\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?(?![AP]M|UTC?\b|GMT)"
    r"(?P<letters>[A-Z]{2,5})(?= \d{4}$|$)"
)
# Hours from UTC. The letters of the first table have one meaning, and of the second one in America.
_HOURS = {
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "AKST": -9, "AKDT": -8, "HST": -10},
    **{"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
_AMERICAN_HOURS = {"CST": -6, "CDT": -5, "PST": -8, "PDT": -7}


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


def read_time(
    text: str,
    time_format: str | tuple[str, ...] | None = None,
    zone: tzinfo = UTC,
    first_year: int = FIRST_YEAR,
) -> datetime | None:
    """The time that `text` spells, or None. Raises `AmbiguousTimeError` rather than guess.

    What fits no pattern is read as a usual spelling, with the patterns' order of day and month.
    `zone` says what letters such as CST mean.
    """
    text = " ".join(text.split())
    patterns = (time_format,) if isinstance(time_format, str) else time_format or ()
    lettered = _ZONE_LETTERS.search(text)
    if moment := _by_patterns(text, patterns, first_year):
        if lettered and not moment.tzinfo:  # The pattern has the letters, and `zone` their offset.
            return _in_own_zone(moment, lettered["letters"], zone) or moment
        return moment
    if lettered:
        text = text[: lettered.end("clock")] + text[lettered.end() :]
        moment = _by_patterns(text, patterns, first_year)
    moment = moment or _by_spellings(text, _order(patterns), first_year)
    if moment and lettered:
        return None if moment.tzinfo else _in_zone(moment, lettered["letters"], zone)
    return moment


def _by_patterns(text: str, patterns: tuple[str, ...], first_year: int) -> datetime | None:
    readings = set(_readings(text, patterns, first_year))
    if len(readings) > 1:
        raise AmbiguousTimeError(
            "fits two patterns of `time_format`, which give different times. Keep one."
        )
    return readings.pop() if readings else None


def _readings(text: str, patterns: tuple[str, ...], first_year: int) -> Iterator[datetime]:
    for pattern in patterns:
        for variant in _with_any_fraction(pattern):
            cut = re.sub(r"(:\d\d[.,:]\d{6})\d+", r"\1", text) if "%f" in variant else text
            with contextlib.suppress(ValueError):
                moment = datetime.strptime(cut, variant)
                short = "%y" in variant
                yield moment.replace(_full_year(moment.year, first_year)) if short else moment
                break


@cache
def _with_any_fraction(pattern: str) -> tuple[str, ...]:
    """Many writers leave out a fraction of a second that is zero."""
    other = re.sub("[.,:]%f", "", pattern) if "%f" in pattern else pattern.replace("%S", "%S.%f")
    return tuple(dict.fromkeys((pattern, other)))


def _full_year(year: int, first_year: int) -> int:
    return first_year + (year - first_year) % 100


@cache
def _order(patterns: tuple[str, ...]) -> frozenset[str]:
    """How the patterns order a date's parts, as in `dmy`, with `b` for a month's name."""
    codes = (re.findall("%(.)", pattern) for pattern in patterns)
    return frozenset("".join(c.lower() for c in own if c in "dmbByY") for own in codes)


def _by_spellings(text: str, orders: frozenset[str], first_year: int) -> datetime | None:
    try:
        lowered = text.lower()
        for spelling in _SPELLINGS:
            if found := spelling.fullmatch(lowered):
                return _assemble(found, *_date(found, orders, first_year))
        compact = _COMPACT.fullmatch(text) and "ydm" not in orders
        return datetime.fromisoformat(text) if compact else None
    except AmbiguousTimeError:
        raise
    except ValueError:
        return None


def _in_own_zone(moment: datetime, letters: str, zone: tzinfo) -> datetime | None:
    """The time under letters that `zone` uses on that day, or else in that year."""
    near = (moment, moment.replace(fold=1), *(datetime(moment.year, m, 15) for m in (1, 7)))
    for wall in near:
        if zone.tzname(wall) == letters:
            return moment.replace(tzinfo=timezone(zone.utcoffset(wall) or timedelta()))
    return None


def _in_zone(moment: datetime, letters: str, zone: tzinfo) -> datetime:
    if own := _in_own_zone(moment, letters, zone):
        return own
    american = str(zone).startswith(("America/", "US/", "Canada/"))
    if (hours := (_HOURS | _AMERICAN_HOURS if american else _HOURS).get(letters)) is None:
        raise AmbiguousTimeError(
            f"has the zone {letters}, which has no one meaning. Set `timezone` to a place that "
            "uses those letters, as in America/Chicago or Asia/Kolkata."
        )
    return moment.replace(tzinfo=timezone(timedelta(hours=hours)))


def _date(found: re.Match[str], orders: frozenset[str], first_year: int) -> tuple[int, int, int]:
    year, day = int(found["year"]), int(found["day"])
    if len(found["year"]) == 2:
        if not orders or any(order.startswith("y") for order in orders):
            raise AmbiguousTimeError(
                "has a year of two digits. Set `time_format`, as in `%d/%m/%y %H:%M` or `%d-%b-%y`."
            )
        year = _full_year(year, first_year)
    if "either" not in found.re.groupindex:
        if "ydm" in orders and found["month"].isdigit():
            raise ValueError
        return year, _MONTHS.get(found["month"]) or int(found["month"]), day
    second = int(found["either"])
    if len(stated := orders & {"dmy", "mdy"}) == 1:
        return (year, second, day) if "dmy" in stated else (year, day, second)
    month, day = sorted((day, second))
    if 0 < month < day <= 12:
        raise AmbiguousTimeError(
            "has a day and a month that could be swapped. Set `time_format`, "
            f"as in `{_pattern(found, '%d', '%m')}` or `{_pattern(found, '%m', '%d')}`."
        )
    return year, month, day


def _pattern(found: re.Match[str], first: str, second: str) -> str:
    """The `strptime` pattern of a date that ends in its year, and of its clock, without a zone."""
    codes = {
        **{"day": first, "either": second, "year": "%Y" if len(found["year"]) == 4 else "%y"},
        **{"hour": "%I" if found["half"] else "%H", "minute": "%M", "second": "%S", "half": "%p"},
    }
    pattern, end = "", 0
    for part, code in codes.items():
        if found[part]:
            pattern += found.string[end : found.start(part)] + code
            end = found.end("fraction" if part == "second" and found["fraction"] else part)
    return pattern


def _assemble(found: re.Match[str], year: int, month: int, day: int) -> datetime:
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
            "offset, and leave out a zone's letters, which are read anyway."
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
