"""Parses a date or a time that is written as text, in a record or in a setting.

Nothing here depends on the machine's zone or on today's date, so every worker and every retry gives
an event the same time. A *spelling* is a common format that is read with no pattern given.

`read_time` tries the job's `strptime` patterns, and then the usual spellings. A text that has two
readings, such as 01/02/2024, is never guessed at: other records would have to decide it, and one
person's record must not change how another's is read.
"""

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
# An optional time of day, and after it an optional zone: Z, an offset, or either with a name.
_CLOCK = (
    r"(?:(?:t|_|:|,? (?:at )?)(?P<hour>\d\d?)"
    r"(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?|(?= ?[ap]))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?)?"
    rf"(?(hour) ?(?:(?P<utc>z|utc?|gmt)|{_OFFSET}(?: utc| ?\([a-z ]+\))?)?(?:(?<=[\dz])\[\S+\])?)"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]+)\.?"
_YEAR = r"(?P<year>\d{4})"
# The group `either` is a number that may be the day or the month.
# In order: 2024-01-25, 25.01.2024 or 01/25/24, Thu 25 Jan 2024, Jan 25 2024, Jan 25 15:04 2024.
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
# ISO 8601 with no separators, or with an hour alone.
_COMPACT = re.compile(r"\d{8}T\d{4}.*|\d{4}-\d\d-\d\dT\d\d(?:Z|[-+].*)?", re.ASCII)
# The midnight that ends a day, as ISO 8601 writes it.
_END_OF_DAY = re.compile(
    r"(?<=\d[T ])24(?=(?::00){1,2}(?:[.,]0+)?(?![\d:.,]))|(?<=\d{8}T)24(?=(?:00){1,2}(?![\d.,]))"
)
# A zone's abbreviation, such as EST, after the time of day. It ends the text, or a year follows.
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
    date_zone: tzinfo | None = None,
) -> datetime | None:
    """The time that `text` spells, or None. It has a zone only if the text gives it one.

    Args:
        text: A date, with or without a time of day.
        time_format: `strptime` patterns. What fits none is read as a usual spelling, with the
            patterns' order of day and month.
        zone: Says what letters such as CST mean.
        first_year: The first of the hundred years that two digits stand for.
        date_zone: If given, the zone of a date that has no time of day.

    Raises:
        AmbiguousTimeError: If the text has two readings. The message names the setting to give.
    """
    text = " ".join(text.split())
    patterns = (time_format,) if isinstance(time_format, str) else time_format or ()
    moment = _read_time(text, patterns, zone, first_year, date_zone)
    if moment is None and _END_OF_DAY.search(text):
        midnight = _read_time(_END_OF_DAY.sub("00", text), patterns, zone, first_year, None)
        with contextlib.suppress(OverflowError):
            return midnight + timedelta(days=1) if midnight else None
    return moment


def _read_time(
    text: str, patterns: tuple[str, ...], zone: tzinfo, first_year: int, date_zone: tzinfo | None
) -> datetime | None:
    """Does the work of `read_time`, except for a time written as 24:00.

    It tries the patterns on the whole text, then on the text without its zone's letters (such as
    EST), and last the usual spellings. Letters that were cut off then give the time its offset.
    """
    lettered = _ZONE_LETTERS.search(text)
    if moment := _by_patterns(text, patterns, first_year, date_zone):
        if lettered and not moment.tzinfo:  # The pattern has the letters, and `zone` their offset.
            return _in_own_zone(moment, lettered["letters"], zone) or moment
        return moment
    if lettered:
        text = text[: lettered.end("clock")] + text[lettered.end() :]
        moment = _by_patterns(text, patterns, first_year, date_zone)
    moment = moment or _by_spellings(text, _order(patterns), first_year, date_zone)
    if moment and lettered:
        return None if moment.tzinfo else _in_zone(moment, lettered["letters"], zone)
    return moment


def _by_patterns(
    text: str, patterns: tuple[str, ...], first_year: int, date_zone: tzinfo | None
) -> datetime | None:
    """Returns the time that the patterns agree on, or None if none fits. Raises if they differ."""
    readings = set(_readings(text, patterns, first_year, date_zone))
    if len(readings) > 1:
        raise AmbiguousTimeError(
            "fits two patterns of `time_format`, which give different times. Keep one."
        )
    return readings.pop() if readings else None


def _readings(
    text: str, patterns: tuple[str, ...], first_year: int, date_zone: tzinfo | None
) -> Iterator[datetime]:
    """The time that each pattern makes of a text, for those that fit it."""
    for pattern in patterns:
        for variant in _with_any_fraction(pattern):
            # `%f` takes six digits at most.
            cut = re.sub(r"(:\d\d[.,:]\d{6})\d+", r"\1", text) if "%f" in variant else text
            with contextlib.suppress(ValueError):
                moment = datetime.strptime(cut, variant)
                if "%y" in variant:
                    moment = moment.replace(year=_full_year(moment.year, first_year))
                if date_zone and not re.search("%[HIXz]", variant):
                    moment = moment.replace(tzinfo=date_zone)
                yield moment
                break


@cache
def _with_any_fraction(pattern: str) -> tuple[str, ...]:
    """Returns a pattern with and without a fraction of a second, which writers omit if it is 0."""
    other = re.sub("[.,:]%f", "", pattern) if "%f" in pattern else pattern.replace("%S", "%S.%f")
    return tuple(dict.fromkeys((pattern, other)))


def _full_year(year: int, first_year: int) -> int:
    """Returns the year with the same last two digits, among the hundred from `first_year`."""
    return first_year + (year - first_year) % 100


@cache
def _order(patterns: tuple[str, ...]) -> frozenset[str]:
    """How the patterns order a date's parts, as in `dmy`, with `b` for a month's name."""
    orders = set()
    for pattern in patterns:
        codes = re.findall("%(.)", pattern)
        orders.add("".join(code.lower() for code in codes if code in "dmbByY"))
    return frozenset(orders)


def _by_spellings(
    text: str, orders: frozenset[str], first_year: int, date_zone: tzinfo | None
) -> datetime | None:
    """The time that a text gives as one of the usual spellings, or None."""
    try:
        lowered = text.lower()
        for spelling in _SPELLINGS:
            if found := spelling.fullmatch(lowered):
                moment = _assemble(found, *_date(found, orders, first_year))
                return moment if found["hour"] else moment.replace(tzinfo=date_zone)
        compact = _COMPACT.fullmatch(text) and "ydm" not in orders
        return datetime.fromisoformat(text) if compact else None
    except AmbiguousTimeError:
        raise
    except ValueError:
        return None


def _in_own_zone(moment: datetime, letters: str, zone: tzinfo) -> datetime | None:
    """Gives `moment` the offset that `letters` stand for in `zone`, or returns None if unused.

    It tries the moment itself, its repeat when clocks go back, and then January and July.
    """
    near = (moment, moment.replace(fold=1), *(datetime(moment.year, m, 15) for m in (1, 7)))
    for wall in near:
        if zone.tzname(wall) == letters:
            return moment.replace(tzinfo=timezone(zone.utcoffset(wall) or timedelta()))
    return None


def _in_zone(moment: datetime, letters: str, zone: tzinfo) -> datetime:
    """Gives `moment` the offset of a zone's `letters`, such as CET. Raises if that is in doubt."""
    if local := _in_own_zone(moment, letters, zone):
        return local
    american = str(zone).startswith(("America/", "US/", "Canada/"))
    if (hours := (_HOURS | _AMERICAN_HOURS if american else _HOURS).get(letters)) is None:
        raise AmbiguousTimeError(
            f"has the zone {letters}, which has no one meaning. Set `timezone` to a place that "
            "uses those letters, as in America/Chicago or Asia/Kolkata."
        )
    return moment.replace(tzinfo=timezone(timedelta(hours=hours)))


def _date(found: re.Match[str], orders: frozenset[str], first_year: int) -> tuple[int, int, int]:
    """The year, month and day of a usual spelling. `orders` is from `_order`."""
    year = int(found["year"])
    day = int(found["day"])
    if len(found["year"]) == 2:
        if not orders or any(order.startswith("y") for order in orders):
            raise AmbiguousTimeError(
                "has a year of two digits. Set `time_format`, as in `%d/%m/%y %H:%M` or `%d-%b-%y`."
            )
        year = _full_year(year, first_year)
    if "either" not in found.re.groupindex:
        # The job's patterns put the day before the month, so 2024-01-02 must not be read as ISO.
        if "ydm" in orders and found["month"].isdigit():
            raise ValueError
        return year, _MONTHS.get(found["month"]) or int(found["month"]), day
    second = int(found["either"])
    if len(stated := orders & {"dmy", "mdy"}) == 1:
        return (year, second, day) if "dmy" in stated else (year, day, second)
    # No pattern settles the order. It is clear only if one number is over 12, or both are equal.
    month, day = sorted((day, second))
    if 0 < month < day <= 12:
        raise AmbiguousTimeError(
            "has a day and a month that could be swapped. Set `time_format`, "
            f"as in `{_pattern(found, '%d', '%m')}` or `{_pattern(found, '%m', '%d')}`."
        )
    return year, month, day


def _pattern(found: re.Match[str], first: str, second: str) -> str:
    """Builds the `strptime` pattern that an error message suggests for an ambiguous date.

    `first` and `second` are the codes for its first two numbers: `%d` and `%m`, in either order.
    """
    codes = {
        **{"day": first, "either": second, "year": "%Y" if len(found["year"]) == 4 else "%y"},
        **{"hour": "%I" if found["half"] else "%H", "minute": "%M", "second": "%S", "half": "%p"},
    }
    pattern = ""
    end = 0
    for part, code in codes.items():
        if found[part]:
            pattern += found.string[end : found.start(part)] + code
            end = found.end("fraction" if part == "second" and found["fraction"] else part)
    return pattern


def _assemble(found: re.Match[str], year: int, month: int, day: int) -> datetime:
    """A date with the clock and the zone that its text has. Raises `ValueError` if impossible."""
    hour, minute, second = (int(found[part] or 0) for part in ("hour", "minute", "second"))
    if found["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + 12 * (found["half"] == "p")
    fraction = int((found["fraction"] or "")[:6].ljust(6, "0"))
    zone: tzinfo | None = None
    if found["utc"]:
        zone = UTC
    elif found["side"]:
        zone = _fixed_zone(found)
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


def parse_moment(text: str, timezone: str = "UTC") -> datetime:
    """A date or time in a setting. `timezone` serves if it names no zone."""
    try:
        moment = read_time(text)
    except AmbiguousTimeError:
        moment = None
    if moment is None:
        raise FastGameError(
            f"`{text}` is not a time. Write one like 2013-01-31 or 2013-01-31T18:30:00Z."
        )
    zone = zone_named(timezone)
    return moment.replace(tzinfo=moment.tzinfo or zone)


def parse_instant(text: str, timezone: str = "UTC") -> int:
    """`parse_moment`, in microseconds since the epoch."""
    return microseconds(parse_moment(text, timezone), UTC)
